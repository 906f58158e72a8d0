"""Whether a cycle brought the cell back to where it began, without which it has no efficiency.

Voltage under load says little about the state of charge, except where a step ended on a voltage
limit. So a cell's place is the last limit that it reached, and the charge that has passed since.
"""

from typing import Literal, NamedTuple

# "limit": the step ended on a voltage. "edge": one near the end of the cell's window.
# "cutoff": the voltage at which a file's full cycles all end, however sparsely that was logged.
Ending = Literal["", "limit", "edge", "cutoff"]

# A judgement: a discharge that ends on a voltage within this share of the cell's window, from its
# lower end, has emptied it. The rule is the same for a live run, its stored steps and a file.
NEAR_END = 0.45

# All are judgements, set so that what passes moves an efficiency by well under 1%.
SAME_CHARGE = 0.002  # of the cycle's charge; also about a good cycler's accuracy
_SAME_VOLTAGE = 0.03  # of the cycle's voltage swing
_SAME_CURRENT = 0.15
_NEGLIGIBLE_C_RATE = 0.02  # holds that taper to C/20 and to C/25 end at one place
SAME_TEMPERATURE_C = 7.0  # more than a cell warms itself by, from one like cycle to the next

START_UNKNOWN = "not known to end at the state of charge at which it began"


class Limit(NamedTuple):
    """How a step stood as it ended on a voltage."""

    ending: Ending
    voltage_v: float
    current_a: float  # signed
    temperature_c: float | None


class Place(NamedTuple):
    limit: Limit | None
    since_ah: float  # net


def apart(began: Place, ended: Place, size_ah: float, swing_v: float, anode: bool) -> str:
    """How two places differ, or "" if they are the same.

    `size_ah` and `swing_v` are the charge and the range of voltage of the cycle between them.
    """
    first, last = began.limit, ended.limit
    if first is None or last is None:
        return START_UNKNOWN
    if (
        first.current_a * last.current_a < 0
        or abs(ended.since_ah - began.since_ah) > SAME_CHARGE * size_ah
    ):
        return "ended at another state of charge than it began"
    shared_cutoff = first.ending == last.ending == "cutoff"
    if not shared_cutoff and abs(last.voltage_v - first.voltage_v) > _SAME_VOLTAGE * swing_v:
        return "ended at another voltage than it began"
    # A delithiated anode's voltage rises so steeply that the rate hardly moves its end.
    rate_matters = not (anode and last.current_a > 0 and last.ending != "limit")
    larger_a = max(abs(first.current_a), abs(last.current_a))
    tolerance_a = max(_SAME_CURRENT * larger_a, _NEGLIGIBLE_C_RATE * size_ah)
    if rate_matters and abs(last.current_a - first.current_a) > tolerance_a:
        return "ended at another rate than the cycle before"
    if differ_in_temperature(first.temperature_c, last.temperature_c):
        return "ended at another temperature than the cycle before"
    return ""


def differ_in_temperature(one_c: float | None, other_c: float | None) -> bool:
    return one_c is not None and other_c is not None and abs(one_c - other_c) > SAME_TEMPERATURE_C
