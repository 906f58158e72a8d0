"""A small made-up test, and the same test as each instrument would write it."""

import csv
import io
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import xlsxwriter

START = datetime(2024, 3, 14, 22, 30)  # noqa: DTZ001 (instruments write no zone)
START_UNIX_S = 1710455400.0
PROGRAM = (("rest", 0.0, 240), ("charge", 1.5, 3600), ("rest", 0.0, 600), ("discharge", -3.0, 1800))


def rows(cycles=2, every_s=120, resistance_ohm=0.03, fade=0.0):
    """A 1.5 Ah cell. Each step is logged from its first instant to its last."""
    found, began, net, count = [], 0.0, 0.0, 0
    for cycle in range(1, cycles + 1):
        capacity, cycle_in, cycle_out = 1.5 * (1 - fade * (cycle - 1)), 0.0, 0.0
        for step, (state, amps, length) in enumerate(PROGRAM, 1):
            length = round(length * capacity / 1.5) if amps else length
            count += 1
            for step_s in [*range(0, length, every_s), length]:
                moved = amps * step_s / 3600
                soc = (net + moved) / capacity
                volts = 3.2 + 0.9 * soc + 0.03 * np.sin(9 * soc) + amps * resistance_ohm
                found.append(
                    SimpleNamespace(
                        n=len(found) + 1,
                        t=began + step_s,
                        step_s=float(step_s),
                        date=START + timedelta(seconds=began + step_s),
                        i=amps,
                        v=round(float(volts) + 1e-5 * (len(found) % 7) + 1e-4 * cycle, 5),
                        celsius=round(25 + abs(moved), 2),
                        cycle=cycle,
                        step=step,
                        count=count,
                        state=state,
                        step_ah=round(moved, 6),
                        net_ah=round(net + moved, 6),
                        in_ah=round(cycle_in + max(moved, 0), 6),
                        out_ah=round(cycle_out + max(-moved, 0), 6),
                    )
                )
            began, net = began + length, net + moved
            cycle_in, cycle_out = cycle_in + max(moved, 0), cycle_out + max(-moved, 0)
    return found


def clock(seconds):
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"


def named(rest, charge, discharge):
    return lambda r: {"rest": rest, "charge": charge, "discharge": discharge}[r.state]


def dated(spelling):
    return lambda r: r.date.strftime(spelling)


def table(columns, data):
    """`columns` maps a heading to a row's attribute, or to a function of the row."""
    cells = [(lambda r, a=c: getattr(r, a)) if isinstance(c, str) else c for c in columns.values()]
    return [list(columns), *([cell(row) for cell in cells] for row in data)]


def text(cells, separator=",", decimal=".", end="\n", quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=separator, lineterminator=end, quoting=quoting)
    for row in cells:
        writer.writerow(
            [f"{c!r}".replace(".", decimal) if isinstance(c, float) else c for c in row]
        )
    return out.getvalue()


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        lasting = book.add_format({"num_format": "[h]:mm:ss"})
        for title, cells in sheets.items():
            if cells is None:
                chart = book.add_chart({"type": "line"})
                chart.add_series({"values": f"='{next(iter(sheets))}'!$A$1:$A$2"})
                book.add_chartsheet(title).set_chart(chart)
                continue
            sheet = book.add_worksheet(title)
            for number, row in enumerate(cells):
                for column, cell in enumerate(row):
                    sheet.write(
                        number, column, cell, lasting if isinstance(cell, timedelta) else None
                    )
    return path


BDF = {
    "Test Time / s": "t",
    "Current / A": "i",
    "Voltage / V": "v",
    "Cycle Count / 1": "cycle",
    "Step ID": "step",
    "Surface Temperature / degC": "celsius",
    "Net Capacity / Ah": "net_ah",
}
BARE = {"Test Time / s": "t", "Current / A": "i", "Voltage / V": "v"}
ARBIN = {
    "Data_Point": "n",
    "Date_Time": dated("%m/%d/%Y %H:%M:%S"),
    "Test_Time(s)": "t",
    "Step_Time(s)": "step_s",
    "Step_Index": "step",
    "Cycle_Index": "cycle",
    "Current(A)": "i",
    "Voltage(V)": "v",
    "Charge_Capacity(Ah)": "in_ah",
    "Discharge_Capacity(Ah)": "out_ah",
    "Aux_Temperature(℃)_1": "celsius",
}
NEWARE = {
    "DataPoint": "n",
    "Cycle Index": "cycle",
    "Step Index": "step",
    "Step Type": named("Rest", "CC Chg", "CC DChg"),
    "Time": lambda r: clock(r.step_s),
    "Total Time": lambda r: clock(r.t),
    "Current(mA)": lambda r: 1000 * r.i,
    "Voltage(V)": "v",
    "Capacity(mAh)": lambda r: abs(1000 * r.step_ah),
    "Spec. Cap.(mAh/g)": lambda r: abs(50 * r.step_ah),
    "Date": dated("%Y-%m-%d %H:%M:%S"),
}
MACCOR = {
    "Rec#": "n",
    "Cyc#": "cycle",
    "Step": "step",
    "TestTime": lambda r: f"  0d {clock(r.t)}",
    "StepTime": lambda r: f"  0d {clock(r.step_s)}",
    "mAmp-hr": lambda r: abs(1000 * r.step_ah),
    "mAmps": lambda r: abs(1000 * r.i),
    "Volts": "v",
    "State": named("R", "C", "D"),
    "DPt Time": dated("%m/%d/%Y %I:%M:%S %p"),
}


def without(columns, *names):
    return {name: cell for name, cell in columns.items() if name not in names}


def write(path, data=None, columns=BDF, **dialect):
    path.parent.mkdir(exist_ok=True)
    content = text(table(columns, rows() if data is None else data), **dialect)
    path.write_bytes(content.encode())
    return path


def assert_is_the_test(recording, data=None, labelled=True):
    data, trace = data or rows(), recording.trace
    np.testing.assert_allclose(trace.time_s - trace.time_s[0], [r.t for r in data], atol=2e-3)
    np.testing.assert_allclose(trace.current_a, [r.i for r in data], rtol=1e-9)
    np.testing.assert_allclose(trace.voltage_v, [r.v for r in data], rtol=1e-9)
    if labelled:
        assert trace.cycle.tolist() == [r.cycle for r in data]
        assert (np.diff(trace.step) != 0).tolist() == (
            np.diff([r.count for r in data]) != 0
        ).tolist()
        np.testing.assert_allclose(trace.net_charge_ah, [r.net_ah for r in data], atol=1e-5)


FREQUENCY_HZ = np.round(np.logspace(4, -1, 16), 5)


def impedance(rct_ohm=0.02):
    omega = 2j * np.pi * FREQUENCY_HZ
    return np.round(2e-7 * omega + 0.03 + rct_ohm / (1 + omega * rct_ohm) + 2e-3 / omega**0.5, 8)


def points(rct_ohm=0.02, **labels):
    return [
        SimpleNamespace(
            f=float(f),
            re=z.real,
            im=z.imag,
            minus_im=-z.imag,
            mod=abs(z),
            deg=float(np.angle(z, deg=True)),
            minus_deg=-float(np.angle(z, deg=True)),
            **labels,
        )
        for f, z in zip(FREQUENCY_HZ, impedance(rct_ohm).tolist(), strict=True)
    ]


SPECTRUM = {"Frequency / Hz": "f", "Real Impedance / ohm": "re", "Imaginary Impedance / ohm": "im"}
