"""Simulated measurements for the capacity analyses, with the truth behind them."""

from functools import cache

import numpy as np

from labctl.analysis import Trace, ic
from labctl.sim_instruments import Battery, BatterySpec, Deviation

MODULE = "LIB-24-A-module"
MODULE_AH = 42.425
# The thesis's mixed case: resistance, SOC offset, capacity and the peak that it found.
MIXED = {
    1: (1.034, 0.018, 0.982, 9.695),
    2: (0.980, 0.017, 0.995, 9.797),
    3: (1.027, 0.020, 1.006, 9.929),
    4: (1.0, 0.0, 1.0, 9.856),
    5: (1.051, 0.0, 0.970, 9.584),
    6: (0.983, 0.010, 0.990, 9.749),
    7: (1.0, 0.013, 1.018, 10.03),
}
MIXED_DEVIATIONS = {cell: Deviation(*values[:3]) for cell, values in MIXED.items()}


class Log:
    """Runs steps on a simulated battery and keeps what a cycler would log."""

    def __init__(self, model, period_s=20.0, **spec):
        self.battery = Battery(BatterySpec(model, **{"soc": 0.0, **spec}))
        self.sheet = self.battery.datasheet
        self.period_s = period_s
        self.parts = []
        self.cycle = 1

    def run(self, mode, setpoint=0.0, **options):
        segment = self.battery.run(mode, setpoint, period_s=self.period_s, **options)
        self.parts.append((segment, self.cycle))
        return segment

    def rest(self, seconds=1800):
        return self.run("rest", stops=[("time_s", True, seconds)])

    def charge(self, current_a, hold=True, **options):
        stops = [("current_a", False, self.sheet["cutoff_a"])] if hold else []
        top_v = self.sheet["max_voltage_v"]
        mode = "cccv" if hold else "current"
        return self.run(mode, current_a, voltage_bound_v=top_v, stops=stops, **options)

    def discharge(self, current_a, **options):
        bottom_v = self.sheet["min_voltage_v"]
        return self.run("current", -current_a, voltage_bound_v=bottom_v, **options)

    def cycles(self, count, charge_c=0.5, discharge_c=0.5, **options):
        for _ in range(count):
            self.charge(charge_c * self.sheet["capacity_ah"], **options)
            self.rest(600)
            self.discharge(discharge_c * self.sheet["capacity_ah"], **options)
            self.rest(600)
            self.cycle += 1
        return self

    def trace(self, noise_v=0.0, labels=True, seed=0):
        segments = [segment for segment, _ in self.parts]
        sizes = [len(segment.time_s) for segment in segments]
        starts = np.cumsum([0] + [segment.time_s[-1] for segment in segments])
        random = np.random.default_rng(seed)

        def joined(name, noise=0.0):
            values = np.concatenate([getattr(segment, name) for segment in segments])
            return values + random.normal(0, noise, values.shape)

        cells = joined("cell_voltages_v", noise_v) if self.sheet["series"] > 1 else None
        return Trace(
            time_s=joined("time_s") + np.repeat(starts[:-1], sizes),
            current_a=joined("current_a"),
            voltage_v=joined("voltage_v", noise_v),
            temperature_c=joined("temperature_c", 100 * noise_v),
            step=np.repeat(np.arange(1, len(sizes) + 1), sizes) if labels else None,
            cycle=np.repeat([cycle for _, cycle in self.parts], sizes) if labels else None,
            cell_voltages_v=cells,
        )


@cache
def aged_life(model, cycles=30, ageing=25):
    log = Log(model, ageing=ageing).cycles(cycles)
    return ic.life_of(log.trace(3e-4, seed=cycles), log.sheet["capacity_ah"])


def thesis_pack(deviations, **spec):
    """LIB-24-A, charged at 5 A from empty until a module reaches 4.0 V."""
    log = Log(MODULE, series=7, deviations=deviations, ageing=0.0, **spec)
    log.run("current", 5.0, stops=[("highest_cell_v", True, 4.0)])
    return log


def write_csv(path, trace):
    columns = {
        "Test Time / s": trace.time_s,
        "Current / A": trace.current_a,
        "Voltage / V": trace.voltage_v,
        "Surface Temperature / degC": trace.temperature_c,
        "Cycle Count / 1": trace.cycle,
        "Step Count / 1": trace.step,
    }
    if trace.cell_voltages_v is not None:
        cells = enumerate(trace.cell_voltages_v.T, 1)
        columns |= {f"Cell {cell} Voltage / V": values for cell, values in cells}
    columns = {name: values for name, values in columns.items() if values is not None}
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="", encoding="utf-8")
    return path
