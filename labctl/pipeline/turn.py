"""Consecutive steps of one run, whose results are held back and then stored together."""

import json
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

from labctl.core.records import Finding, Result, StepRecord
from labctl.core.store import Store
from labctl.protocols.ratings import CellRatings

if TYPE_CHECKING:
    from labctl.pipeline.foresight import Foresight

T = TypeVar("T")

_REMEMBERED_STEPS = 64
_REMEMBERED_VALUES = 64  # a capacity model is fitted to 24 charges, and half as many pass between


@dataclass(frozen=True)
class RunFacts:
    """What stays the same from step to step."""

    run: int
    cell: CellRatings
    options: Mapping[str, Mapping[str, Any]]
    model_texts: Mapping[str, str]
    on_finding: str  # what an alarm does: notify, pause or stop
    simulated_from_unix_s: float | None  # a simulated run keeps a calendar of its own

    @classmethod
    def read(cls, store: Store, run: int) -> "RunFacts":
        found = store.runs.get(run)
        options = found.metadata.get("analysis", {})
        on_finding = found.metadata.get("on_finding", "notify")
        began = found.started_unix_s if found.mode in ("virtual", "scaled") else None
        ratings, models = CellRatings(**found.ratings), store.runs.model_texts(run)
        return cls(run, ratings, options, models, on_finding, began)

    @cached_property
    def models(self) -> Mapping[str, Mapping[str, Any]]:
        return {method: json.loads(text) for method, text in self.model_texts.items()}


class Memory:
    """A run's latest steps, and what methods have lately worked out from its samples."""

    def __init__(self) -> None:
        self.steps: deque[StepRecord] = deque(maxlen=_REMEMBERED_STEPS)
        self._values: OrderedDict[Hashable, object] = OrderedDict()
        self.foresight: Foresight | None = None

    def clear(self) -> None:
        self.steps.clear()
        self._values.clear()
        self.foresight = None

    def value(self, key: Hashable, work_out: Callable[[], T]) -> T:
        if key not in self._values:
            foresight = self.foresight
            self._values[key] = work_out() if foresight is None else foresight.result(key, work_out)
            if len(self._values) > _REMEMBERED_VALUES:
                self._values.popitem(last=False)
        self._values.move_to_end(key)
        return cast(T, self._values[key])


class Turn:
    """It answers as the store will, once `write` has been called."""

    def __init__(
        self,
        store: Store,
        facts: RunFacts,
        steps: Sequence[StepRecord],
        memory: Memory | None = None,
    ) -> None:
        self.store, self.facts, self.memory = store, facts, memory or Memory()
        self.findings: list[Finding] = []
        self._steps = steps
        self._published: list[Mapping[str, float]] = []
        self._states: dict[str, Mapping[str, Any]] = {}
        self._new_states: set[str] = set()
        self._stored: dict[tuple[str, int | None], list[Result]] = {}
        # By method, each with whether it takes the place of its cycle's earlier results.
        self._results: defaultdict[str, list[tuple[Result, bool]]] = defaultdict(list)

    @cached_property
    def cycles(self) -> dict[int, dict[str, Any]]:
        numbers = [step.cycle for step in self._steps]
        rows = self.store.steps.cycles(self.facts.run, min(numbers), max(numbers))
        return {row["cycle"]: row for row in rows}

    def step(self, number: int) -> StepRecord | None:
        found = [step for step in reversed(self.memory.steps) if step.number == number]
        return next(iter(found or self.store.steps.of(self.facts.run, number, number)), None)

    def state(self, method: str) -> Mapping[str, Any]:
        if method not in self._states:
            self._states[method] = self.store.results.state(self.facts.run, method)
        return self._states[method]

    def results(self, method: str, last: int | None) -> list[Result]:
        """A method's successful results, oldest first: at least the `last` of them."""
        if (method, last) not in self._stored:
            self._stored[method, last] = self.store.results.of(self.facts.run, method, last)
        found = list(self._stored[method, last])
        for result, of_whole_cycle in self._results.get(method, ()):
            while of_whole_cycle and found and found[-1].cycle == result.cycle:
                found.pop()
            if result.error is None:
                found.append(result)
        return found

    def add_result(self, result: Result, of_whole_cycle: bool) -> None:
        own = self._results[result.method]
        while of_whole_cycle and own and own[-1][0].cycle == result.cycle:
            own.pop()
        own.append((result, of_whole_cycle))

    def set_state(self, method: str, state: Mapping[str, Any]) -> None:
        self._states[method] = state
        self._new_states.add(method)

    def publish(self, values: Mapping[str, float]) -> None:
        if values and [values] != self._published[-1:]:
            self._published.append(values)

    def write(self) -> None:
        """All but the findings. Call it within a transaction."""
        results, run = self.store.results, self.facts.run
        for own in self._results.values():
            for result, of_whole_cycle in own:
                (results.replace_in_cycle if of_whole_cycle else results.add)(run, result)
        for method in sorted(self._new_states):
            results.save_state(run, method, self._states[method])
        for values in self._published:
            results.publish(run, values)
