"""What an automatic analysis is given, and what it gives back.

A run's steps are analysed in order, once each, and a step's cost must not grow with the length of
the run.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from labctl.analysis.data import Spectrum, Trace
from labctl.core.figures import Figure
from labctl.core.records import Finding, Result, StepRecord
from labctl.methods.options import OptionError, Options, read_options
from labctl.protocols.ratings import CellRatings
from labctl.protocols.units import Dimension

T = TypeVar("T")


class StepContext(Protocol):
    """The step that has just ended, and the run up to it."""

    @property
    def step(self) -> StepRecord: ...

    @property
    def cell(self) -> CellRatings: ...

    def earlier(self, count: int) -> Sequence[StepRecord]:
        """Up to `count` steps before this one, oldest first."""

    def trace(self, first_step: int | None = None, last_step: int | None = None) -> Trace:
        """The samples of these steps, both included; each defaults to this step."""

    def earlier_trace(self, run: int, step: int) -> Trace:
        """The samples of a step of one of the cell's earlier runs; none if that run is gone."""

    def cycle(self) -> Mapping[str, Any] | None:
        """The row of this step's cycle, as far as it is stored."""

    def spectrum(self) -> Spectrum | None: ...

    def results(self, method: str, last: int | None = None) -> Sequence[Result]:
        """A method's successful results so far, this step's included, oldest first."""

    def state(self, method: str) -> Mapping[str, Any]:
        """What a method last left in `Outcome.state`."""

    def options(self, method: str) -> Mapping[str, Any]:
        """The method's entry under the protocol's `analysis:`."""

    def model(self, method: str) -> Mapping[str, Any] | None:
        """The saved model that the cell names for a method, as parsed JSON."""

    def model_text(self, method: str) -> str | None:
        """The same, as JSON text."""

    def remembered(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """What `work_out()` gives, which is kept for a while for all methods and later steps.

        It must depend only on `key` and the run's samples, and nobody may change it.
        """


class Handover(StepContext, Protocol):
    """The last step of a cell's previous run, at the start of its next.

    Step numbers and times are those of the old run, and nobody knows the SOC any more.
    """

    @property
    def run(self) -> int:
        """The old run's number."""

    @property
    def idle_s(self) -> float | None:
        """The time between the two runs, where both are dated."""

    @property
    def changed_models(self) -> Collection[str]:
        """The methods for which the cell no longer names the same saved model."""

    @property
    def renewed(self) -> bool:
        """Whether it is a simulated cell that has been made anew, and has lost its ageing."""


@dataclass(frozen=True)
class Outcome:
    """Stored in one transaction. Arrays and NumPy scalars become JSON, and NaN becomes null."""

    values: Mapping[str, Any] = field(default_factory=dict)  # empty: no result row
    curves: Mapping[str, Any] = field(default_factory=dict)
    state: Mapping[str, Any] | None = None  # None keeps the last
    findings: Sequence[Finding] = ()
    publish: Mapping[str, float] = field(default_factory=dict)  # for protocols' conditions
    # For a result of the whole cycle: the step of this cycle that it belongs to. It then takes the
    # place of the method's earlier results of the cycle.
    step: int | None = None


@dataclass(frozen=True)
class Forecast:
    """What a method expects to make of a step, at a small part of the cost."""

    state: Mapping[str, Any] | None = None  # for its later forecasts; None keeps the last
    # The slow things that it will ask `remembered` for, by their keys. They are pickled.
    jobs: Mapping[Hashable, Callable[[], object]] = field(default_factory=dict)


def _no_samples(first_step: int, last_step: int) -> Trace:
    return Trace(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class RunResults:
    """What a method's figures and headlines are made from."""

    cell: CellRatings
    steps: Sequence[StepRecord]
    results: Sequence[Result]  # this method's successful ones
    state: Mapping[str, Any]
    cycles: Sequence[Mapping[str, Any]] = ()  # a row for each cycle
    trace: Callable[[int, int], Trace] = _no_samples  # reads from a first step to a last

    def remembered(self, work_out: "Callable[[RunResults], T]") -> T:
        """`work_out(self)`, once for both the figures and the headlines."""
        known = vars(self).setdefault("_remembered", {})
        if work_out not in known:
            known[work_out] = work_out(self)
        return cast(T, known[work_out])


@dataclass(frozen=True)
class Method:
    """A result's `verdict` value, if not "good", is brought to the reader's attention."""

    name: str
    title: str
    order: int  # methods run, and appear in reports, from low to high
    applies: Callable[[StepContext], bool]  # unless the protocol names the step's analyses
    analyse: Callable[[StepContext], Outcome | None]
    figures: Callable[[RunResults], Sequence[Figure]]
    headlines: Callable[[RunResults], Mapping[str, str]]  # {"Capacity": "2.41 Ah"}
    # Called now and then on a step that is still running. Only `publish` and `findings` are kept,
    # and a finding of the same kind, time and series cell is reported once.
    preview: Callable[[StepContext], Outcome | None] | None = None
    options: type[Options] = Options
    # What `Outcome.publish` may hold, in base units: {"r0": "resistance"}.
    publishes: Mapping[str, Dimension] = field(default_factory=dict, hash=False)
    # The state in which to begin the cell's next run. Without this, every run begins with none.
    carry: Callable[[Handover], Mapping[str, Any] | None] | None = None
    # Whether `applies` is also asked for a symmetric cell, which has no SOC, OCV or capacity.
    takes_symmetric_cells: bool = False
    # Called on a long backlog before `analyse` is, so that a second core can begin the slow parts.
    foresee: Callable[[StepContext], Forecast | None] | None = None

    def option_faults(self, given: Mapping[str, Any]) -> Sequence[tuple[str, str]]:
        """A message and its remedy for each fault in the method's entry under `analysis:`."""
        try:
            read_options(self.options, self.name, given, "protocol")
        except OptionError as error:
            return error.faults
        return ()
