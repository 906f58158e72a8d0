"""A trace's cycles: find its steps, mark how they ended, and add them up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..data import Flags, Floats, Integers, Trace
from ..errors import AnalysisError
from .account import MORE_OUT, SAME_RATE, Account, Cycle, StepTotals, add_up
from .cutoffs import Verdicts, judge
from .integration import Flow, integrate
from .numbering import HalfCycles, find_cycles, is_anode, joined_loads, load_edges
from .steps import split_totals, step_starts
from .survey import Surveyed, merged, surveyed, zeroed

_ROUND_V = 0.05  # cut-offs are set in steps of this
ANOTHER_RATE = "at another rate"


@dataclass(frozen=True)
class CycleSummary:
    """A value for each cycle; NaN where it has none."""

    cycle: Integers
    start: Integers  # rows
    stop: Integers
    started_s: Floats
    ended_s: Floats
    charge_ah: Floats
    discharge_ah: Floats  # magnitude
    charge_wh: Floats
    discharge_wh: Floats
    temperature_c: Floats  # the mean in its main discharge
    capacity_ah: Floats  # the cycle's largest full discharge
    capacity_current_a: Floats  # magnitude
    capacity_stop: Integers  # one past that discharge's last row; 0 if there is none
    reason: tuple[str, ...]  # why it has no capacity
    measured_on: Literal["discharge", "charge"]  # on charge in an anode, or among charges alone
    halves: HalfCycles
    full: Flags  # for each of `halves`: it measured the capacity
    anode: bool = False
    cycles: Sequence[Cycle] = field(default=(), repr=False)  # the same, one by one and in full
    steps: Sequence[StepTotals] = field(default=(), repr=False)  # what they were added up from
    step_starts: Integers = field(default_factory=lambda: np.empty(0, np.int64), repr=False)

    def __len__(self) -> int:
        return len(self.cycle)

    @property
    def complete(self) -> Flags:
        return np.isfinite(self.capacity_ah)

    @property
    def coulombic_efficiency(self) -> Floats:
        """Charge out over charge in, for the cycles that came back to where they began."""
        return np.array([cycle.coulombic_efficiency for cycle in self.cycles], float)

    @property
    def energy_efficiency(self) -> Floats:
        return np.array([cycle.energy_efficiency for cycle in self.cycles], float)

    @property
    def comparable(self) -> Flags:
        """The complete cycles at the commonest rate, whose capacities make one fade curve."""
        return np.array([not cycle.capacity_reason for cycle in self.cycles], bool)


def summarize(
    trace: Trace,
    flow: Flow | None = None,
    *,
    anode: bool | None = None,
    rated_v: tuple[float, float] | None = None,
) -> CycleSummary:
    """Total each cycle's charge and energy, and give its efficiencies and capacity.

    Args:
        trace: The samples. Without cycle labels, they are numbered as by `cycle_numbers`.
        flow: What `integrate` gave for it, to save integrating again.
        anode: Whether it is an anode half cell's, whose cycles begin with the discharge. By default
            the data decide.
        rated_v: The cell's lower and upper voltage limit, if a datasheet gives them.

    Returns:
        Arrays with one value for each cycle, in Ah, Wh and s. A capacity that was not measured is
        NaN, and has a `reason`.

    Raises:
        AnalysisError: The trace has no rows.
    """
    if not len(trace):
        raise AnalysisError("The trace has no rows.")
    trace = surveyed(trace)
    flow = flow or integrate(trace)
    # The rows are added up only once, in pieces of which both steps and half-cycles are made.
    step_rows, edges = step_starts(trace, flow), load_edges(trace, flow)
    cuts = merged(step_rows, edges)
    pieces = np.array([*split_totals(flow.charge_ah, cuts), *split_totals(flow.energy_wh, cuts)])
    nets = np.add.reduceat(pieces[::2] - pieces[1::2], np.searchsorted(cuts, edges), axis=1)
    halves = joined_loads(trace, flow, edges, *nets)
    anode = is_anode(halves) if anode is None else anode
    starts, numbers = find_cycles(trace, halves, anode)
    if trace.cycle is None:
        starts = _on_steps(starts, step_rows, halves)
    step_rows = merged(step_rows, starts)
    stops = np.append(starts[1:], len(trace))
    verdicts = judge(trace, flow, halves, anode, rated_v)
    marks, capacity_stop = _marks(halves, verdicts, starts, stops, step_rows)
    labels = numbers[np.searchsorted(starts, step_rows, "right") - 1]
    totals = np.add.reduceat(pieces, np.searchsorted(cuts, step_rows), axis=1)
    columns = (*_measured(trace, flow, halves, step_rows, totals), *marks)
    steps = list(
        map(
            StepTotals._make, zip(range(1, len(labels) + 1), labels.tolist(), *columns, strict=True)
        )
    )
    cycles = add_up(steps, Account(anode))
    by_name = dict(zip(Cycle._fields, zip(*cycles, strict=True), strict=True))
    shared = "started_s ended_s charge_ah discharge_ah charge_wh discharge_wh temperature_c"
    arrays: dict[str, Any] = {name: np.array(by_name[name], float) for name in shared.split()}
    capacity_ah = np.array(by_name["capacity_ah"], float)
    return CycleSummary(
        cycle=numbers,
        start=starts,
        stop=stops,
        **arrays,
        capacity_ah=capacity_ah,
        capacity_current_a=np.where(capacity_ah > 0, np.array(by_name["current_a"], float), np.nan),
        capacity_stop=capacity_stop,
        reason=tuple("" if each.capacity_ah else each.capacity_reason for each in cycles),
        measured_on="charge" if verdicts.on_filling != anode else "discharge",
        halves=halves,
        full=np.array([fault == "" for fault in verdicts.faults], bool),
        anode=anode,
        cycles=cycles,
        steps=steps,
        step_starts=step_rows,
    )


def assumptions(trace: Trace, summary: CycleSummary, was_stated: bool) -> list[str]:
    """What a user should be told of the summary. `was_stated`: whether it is a half cell."""
    notes = []
    if summary.anode and not was_stated:
        notes.append(
            "This is taken for an anode half cell, as it is discharged almost to 0 V: a cycle "
            "begins with the discharge, and efficiency is charge over discharge. "
            "If it is not, give --half-cell no."
        )
    if trace.cycle is not None and not np.array_equal(trace.cycle[summary.stop - 1], summary.cycle):
        notes.append("The file's cycles begin with a charge, so the anode's are numbered afresh.")
    last_v = float(trace.voltage_v[-1])
    unround_v = abs(last_v / _ROUND_V - np.round(last_v / _ROUND_V)) * _ROUND_V
    is_only = summary.full.sum() == 1 and summary.capacity_stop[-1] == len(trace)
    if is_only and summary.cycles[-1].coulombic_efficiency and unround_v > _ROUND_V / 10:
        notes.append(
            f"The data end under load at {last_v:.3f} V, which is taken for the cut-off. "
            "If the test was still running, the capacity and efficiency are too low."
        )
    if 2 * sum(each.efficiency_reason == MORE_OUT for each in summary.cycles) > len(summary):
        notes.append(
            "Most cycles gave back more than they took. If the file's cycles begin with the "
            "discharge, --renumber pairs each with the charge before it."
        )
    return notes


def _on_steps(starts: Integers, step_rows: Integers, halves: HalfCycles) -> Integers:
    """A step's first rows may show no current yet. They belong to its cycle all the same."""
    begun = step_rows[np.searchsorted(step_rows, starts, "right") - 1]
    free_from = np.append(0, halves.stop)[np.searchsorted(halves.stop, starts, "right")]
    return np.where(begun >= free_from, begun, starts)


def _measured(
    trace: Surveyed, flow: Flow, halves: HalfCycles, starts: Integers, totals: Floats
) -> list[list[Any]]:
    """The fields of `StepTotals` from `started_s` to `uncounted`, each for every step."""
    lasts = np.append(starts[1:], len(trace)) - 1
    started_s, ended_s = trace.time_s[starts] - flow.duration_s[starts], trace.time_s[lasts]
    counted_s = np.add.reduceat(flow.duration_s, starts)
    mean_a = zeroed(ratio(3600 * (totals[0] - totals[1]), counted_s))
    # Some cyclers log a step's last row as the current stops.
    ends_a = zeroed(trace.current_a[[lasts, np.maximum(lasts - 1, starts)]])
    end_a = np.where(np.abs(ends_a[0]) > trace.rest_a, ends_a[0], ends_a[1])
    temperature_c = np.full(len(starts), np.nan)
    if trace.temperature_c is not None:
        known = np.isfinite(trace.temperature_c)
        sums = np.add.reduceat(np.where(known, trace.temperature_c, 0.0), starts)
        temperature_c = ratio(sums, np.add.reduceat(known, starts, dtype=float))
    uncounted = np.zeros(len(starts), bool)
    middles = ((halves.start + halves.stop) // 2)[halves.interrupted]
    uncounted[np.searchsorted(starts, middles, "right") - 1] = True
    return [
        *(column.tolist() for column in (started_s, ended_s, *totals, mean_a, end_a)),
        *map(_or_none, (trace.voltage_v[starts], trace.voltage_v[lasts], temperature_c)),
        uncounted.tolist(),
    ]


def _or_none(values: Floats) -> list[float | None]:
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def _marks(
    halves: HalfCycles, verdicts: Verdicts, starts: Integers, stops: Integers, step_rows: Integers
) -> tuple[list[list[Any]], Integers]:
    """Each step's `ending`, `capacity_ah` and `remark`, and each cycle's `capacity_stop`."""
    endings = np.full(len(step_rows), "", object)
    last_steps = np.searchsorted(step_rows, halves.stop - 1, "right") - 1
    endings[last_steps] = verdicts.endings

    # A cycle is judged by its largest full half-cycle or, failing one, by its largest of all.
    owners = np.searchsorted(starts, (halves.start + halves.stop) // 2, "right") - 1
    faults, sizes_ah = verdicts.faults, np.abs(halves.charge_ah)
    full = np.array([fault == "" for fault in faults], bool)
    ranked = np.lexsort((sizes_ah, full, owners))
    ranked = ranked[np.array([fault is not None for fault in faults], bool)[ranked]]
    judged = ranked[owners[ranked] != np.append(owners[ranked[1:]], -1)[: len(ranked)]]
    ends = np.minimum(halves.stop[judged], stops[owners[judged]])
    marked, measuring = np.searchsorted(step_rows, ends - 1, "right") - 1, full[judged]
    capacities, remarks = np.full(len(step_rows), None), np.full(len(step_rows), "", object)
    capacities[marked[measuring]] = sizes_ah[judged[measuring]].tolist()
    remarks[marked] = [faults[half] for half in judged.tolist()]
    usual = at_usual_rate(np.abs(halves.current_a[judged[measuring]]))
    remarks[marked[measuring][~usual]] = ANOTHER_RATE
    capacity_stop = np.zeros(len(starts), np.int64)
    capacity_stop[owners[judged[measuring]]] = halves.stop[judged[measuring]]
    return [endings.tolist(), capacities.tolist(), remarks.tolist()], capacity_stop


def ratio(top: Floats, bottom: Floats) -> Floats:
    """NaN where `bottom` is not above zero."""
    return np.asarray(np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0))


def at_usual_rate(current_a: Floats) -> Flags:
    """The currents within 10% of the one that most others are near."""
    known = np.sort(current_a[current_a > 0])
    if not len(known):
        return np.zeros(len(current_a), bool)
    near = np.searchsorted(known, known * SAME_RATE) - np.searchsorted(known, known / SAME_RATE)
    usual = known[near.argmax()]
    return np.asarray((current_a > usual / SAME_RATE) & (current_a < usual * SAME_RATE))


def rate_groups(current_a: Floats) -> list[Integers]:
    """The indices at each rate, the commonest first."""
    groups, left = [], np.flatnonzero(current_a > 0)
    while len(left):
        usual = at_usual_rate(current_a[left])
        groups.append(left[usual])
        left = left[~usual]
    return groups
