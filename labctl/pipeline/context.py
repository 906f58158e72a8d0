"""A step's surroundings, read from the store as an analysis asks for them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

from labctl.analysis.data import Spectrum, Trace
from labctl.analysis.errors import AnalysisError
from labctl.core.records import Result, StepRecord
from labctl.core.store import Run
from labctl.core.store.life import earlier_runs
from labctl.core.table import plain
from labctl.pipeline.turn import T, Turn


class StoredContext:
    """Later methods see what earlier ones made of this step, though it is not yet stored."""

    def __init__(self, turn: Turn, step: StepRecord) -> None:
        self.step = step
        self.cell = turn.facts.cell
        self.new_results: dict[str, Result] = {}
        self.of_whole_cycle: set[str] = set()  # the methods whose new result replaces others
        self.new_states: dict[str, Mapping[str, Any]] = {}
        self._turn, self._store, self._facts = turn, turn.store, turn.facts
        self._states: dict[str, Mapping[str, Any]] = {}
        self._traces: dict[tuple[int, int], Trace] = {}
        self._recent: Sequence[StepRecord] = list(turn.memory.steps)

    def earlier(self, count: int) -> Sequence[StepRecord]:
        number = self.step.number
        if len(self._recent) < min(count, number - 1):
            self._recent = self._store.steps.of(self._facts.run, number - count, number - 1)
        return self._recent[max(len(self._recent) - count, 0) :]

    def trace(self, first_step: int | None = None, last_step: int | None = None) -> Trace:
        number = self.step.number
        span = (first_step or number, min(last_step or number, number))
        if span not in self._traces:
            self._traces[span] = self._store.samples.trace(self._facts.run, *span)
        return self._traces[span]

    def earlier_trace(self, run: int, step: int) -> Trace:
        # A deleted run's number may since have gone to another cell's.
        own = any(each.id == run for each in self._earlier_runs)
        return self._store.samples.trace(run if own else 0, step, step)

    @cached_property
    def _earlier_runs(self) -> Sequence[Run]:
        return earlier_runs(self._store, self._store.runs.get(self._facts.run))

    def cycle(self) -> Mapping[str, Any] | None:
        return self._turn.cycles.get(self.step.cycle)

    def result_of(self, method: str, values: Any, curves: Any, number: int | None) -> Result:
        """A result of this step, or of the step `number` on behalf of this whole cycle."""
        step = self.step
        if number is not None:
            found = step if number == step.number else self._turn.step(number)
            if not found or found.cycle != step.cycle:
                raise AnalysisError(f"Its result is for step {number}, which is not of this cycle.")
            step = found
            self.of_whole_cycle.add(method)
        return Result(method, step.number, step.cycle, step.ended_s, values, curves)

    def spectrum(self) -> Spectrum | None:
        number = self.step.number
        return self._store.spectra.of(self._facts.run, number, number).get(number)

    def results(self, method: str, last: int | None = None) -> Sequence[Result]:
        results = self._turn.results(method, last)
        new = self.new_results.get(method)
        if new is not None and new.error is None:
            if method in self.of_whole_cycle:
                results = [result for result in results if result.cycle != new.cycle]
            results.append(new)
        return results if last is None else results[max(0, len(results) - last) :]

    def state(self, method: str) -> Mapping[str, Any]:
        if method in self.new_states:
            return self.new_states[method]
        if method not in self._states:  # a copy, so that only an `Outcome` changes it
            self._states[method] = plain(state) if (state := self._turn.state(method)) else {}
        return self._states[method]

    def options(self, method: str) -> Mapping[str, Any]:
        return self._facts.options.get(method, {})

    def model(self, method: str) -> Mapping[str, Any] | None:
        return self._facts.models.get(method)

    def model_text(self, method: str) -> str | None:
        return self._facts.model_texts.get(method)

    def remembered(self, key: Hashable, work_out: Callable[[], T]) -> T:
        return self._turn.memory.value(key, work_out)
