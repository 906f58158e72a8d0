"""PalmSens MethodSCRIPT: the scripts that we send, and the data lines that come back."""

import math
import re

from ..roles import ImpedancePoint, SweepPlan

CELL_OFF = ("cell_off",)

_EXPONENTS = dict(zip("afpnum kMGTPE", range(-18, 19, 3), strict=True)) | {"i": 0}
_VARIABLE = re.compile(r"([a-z]{2})(?:([0-9A-F]{7})([afpnum kMGTPEi])| {5}nan)((?:,[0-9A-F]{2,})*)")
_OVERLOAD_BIT = 2
_ERRORS = {
    "0003": "unknown command",
    "000F": "bad potential",
    "001F": "not licensed for this technique",
    "0032": "cell overload",
    "4001": "unknown script word",
    "4205": "a value is out of bounds",
}
ERROR = re.compile(r"[a-zA-Z]?!([0-9A-F]{4})(?::.*)?")


def explain(error: re.Match[str]) -> str:
    return f"{_ERRORS.get(error[1], 'error')} ({error[0]})"


def literal(value: float) -> str:
    """An integer and a prefix, as a script takes no decimal point."""
    for prefix in ("M", "k", "", "m", "u", "n"):
        scaled = value / 10.0 ** _EXPONENTS[prefix or " "]
        if scaled >= 10_000 or math.isclose(scaled, round(scaled), rel_tol=1e-9):
            break
    return f"{round(scaled)}{prefix}"


def sweep_script(plan: SweepPlan) -> list[str]:
    """Galvanostatic around zero current: a potentiostatic sweep would force the cell's voltage."""
    volts, peak = literal(plan.max_voltage_v), literal(plan.amplitude_a * math.sqrt(2))
    sweep = " ".join(map(literal, (plan.amplitude_a, plan.start_hz, plan.end_hz)))
    return [
        "var f",
        "var r",
        "var x",
        "set_pgstat_chan 0",
        "set_pgstat_mode 6",
        f"set_max_bandwidth {literal(min(10 * max(plan.start_hz, plan.end_hz, 10), 1e6))}",
        f"set_range ab {volts}",
        f"set_autoranging ab {volts} {volts}",
        f"set_range db {peak}",
        f"set_autoranging db {peak} {peak}",
        "set_i 0",
        "cell_on",
        f"meas_loop_geis f r x {sweep} {plan.points}i 0",
        "pck_start",
        "pck_add f",
        "pck_add r",
        "pck_add x",
        "pck_end",
        "endloop",
        "on_finished:",
        *CELL_OFF,
    ]


def parse_point(line: str) -> ImpedancePoint:
    values: dict[str, float] = {}
    overload = False
    for variable in line.removeprefix("P").split(";"):
        found = _VARIABLE.fullmatch(variable)
        if not found:
            raise ValueError(f"{line!r} is not a data line")
        kind, digits, prefix, metadata = found.groups()
        values[kind] = (
            float(f"{int(digits, 16) - 2**27}e{_EXPONENTS[prefix]}") if digits else math.nan
        )
        statuses = [int(item[1], 16) for item in metadata.split(",") if item.startswith("1")]
        overload |= any(status & _OVERLOAD_BIT for status in statuses)
    if not {"dc", "cc", "cd"} <= values.keys():
        raise ValueError(f"{line!r} is not an impedance")
    overload |= math.isnan(values["cc"] + values["cd"])
    return ImpedancePoint(
        values["dc"], complex(values["cc"], values["cd"]), values.get("ci"), overload
    )
