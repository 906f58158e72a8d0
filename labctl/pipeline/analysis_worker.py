"""Take steps from the queue, analyse them, and store each result exactly once."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from typing import TYPE_CHECKING, get_args

from labctl.analysis.errors import AnalysisError
from labctl.core.records import Finding, Result, Severity, StepRecord
from labctl.core.store import Store
from labctl.core.store.events import Event
from labctl.core.store.expectations import OUTDATED
from labctl.core.table import plain
from labctl.methods.contract import Method, Outcome
from labctl.pipeline.context import StoredContext
from labctl.pipeline.inheritance import handover_to, runs_before
from labctl.pipeline.registry import all_methods, broken_analyses, outside_methods
from labctl.pipeline.turn import Memory, RunFacts, Turn

if TYPE_CHECKING:
    from labctl.pipeline.foresight import Foresight

# A step whose analysis keeps taking the whole process down must not hold up the rest. The last
# attempt is made without other packages' methods.
_MOST_ATTEMPTS = 3
_DIED = "The analysis process died on this step, again and again."
_MOST_STEPS, _LONGEST_TURN_S = 256, 1.0  # of a backlog, between two commits
_MOST_FORESEEN = 200  # jobs, each of which holds its data until it is done
_PIPELINE = "analysis"  # the method under which a failure of no one method is stored


class AnalysisWorker:
    def __init__(
        self,
        store: Store,
        methods: Sequence[Method] | None = None,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_step = on_step
        self._store = store
        self._methods = all_methods() if methods is None else methods
        self._outside = outside_methods() if methods is None else set()
        self._broken = broken_analyses() if methods is None else {}
        self._facts = lru_cache(maxsize=1024)(lambda run: RunFacts.read(store, run))
        self._memory = lru_cache(maxsize=1)(lambda run: Memory())
        # Results can be computed again, so they need not wait for the disk.
        store.connection.execute("PRAGMA synchronous = NORMAL")

    def work(self, mine: Callable[[int], bool] = lambda run: True) -> int:
        """Analyse the next step of each run that has one ready, and return how many."""
        waiting = self._store.results.waiting()
        return sum(self._take_turn(run, number, 1) for run, number in waiting.items() if mine(run))

    def finish(self, run: int, foresight: "Foresight | None" = None) -> int:
        """Analyse all of a run's queued steps, if it need not wait, and return how many."""
        done = 0
        while (number := self._store.results.waiting(run).get(run)) and (
            count := self._take_turn(run, number, _MOST_STEPS, None if done else foresight)
        ):
            done += count
        return done

    def _must_wait(self, run: int, number: int) -> bool:
        """A run starts from what the cell's earlier runs learned, whichever worker has those."""
        return number == 1 and any(map(self._store.results.waiting, runs_before(self._store, run)))

    def forget_runs(self) -> None:
        """Read each run's options afresh, as an amendment may have changed them."""
        self._facts.cache_clear()

    def preview(self, run: int, step: StepRecord) -> None:
        """Publish what can be said of a step that is still running."""
        self._on_step()
        if self._must_wait(run, step.number):
            return
        # Nothing may be remembered of a step that is still growing.
        context = self._context(Turn(self._store, self._facts(run), [step]), step, self._methods)
        published: dict[str, float] = {}
        findings: list[Finding] = []
        for method in self._methods:
            if method.preview and (step.analyses is None or method.name in step.analyses):
                # The same data are analysed, and any failure recorded, when the step ends.
                with contextlib.suppress(Exception, SystemExit):
                    outcome = _storable(method.preview(context) or Outcome())
                    published |= outcome.publish
                    findings += outcome.findings
        with self._store.transaction():
            self._store.results.publish(run, published)
            for finding in findings:
                self._report(run, finding)

    def _take_turn(
        self, run: int, first: int, most: int, foresight: "Foresight | None" = None
    ) -> int:
        """Analyse up to `most` steps from `first` on, and return how many: none if it must wait."""
        store = self._store
        if self._must_wait(run, first):
            return 0
        with store.transaction():
            attempt, count = store.results.count_attempt(run, first, most)
        steps = store.steps.of(run, first - 1, first + count - 1)
        memory, before = self._memory(run), [step for step in steps[:1] if step.number < first]
        if not before or before != list(memory.steps)[-1:]:
            memory.clear()  # another process has had a turn, or the run has been written anew
        if not (steps := steps[len(before) :]):
            return 0 if count else 1  # another process has just removed it, or taken it
        if foresight is not None and attempt == 1:
            with contextlib.suppress(Exception):  # `analyse` will meet the fault too, and record it
                self._foresee(run, first, foresight)
            memory.foresight = foresight
        turn = Turn(store, self._facts(run), steps, memory)
        until_s = time.perf_counter() + _LONGEST_TURN_S
        for step in steps:
            self._analyse(turn, step, attempt)
            if time.perf_counter() > until_s:
                break
        with store.transaction():
            store.results.take_back_attempt(run, first, steps[-1].number)
            if store.results.dequeue(run, first, step.number):
                turn.write()
                for finding in turn.findings:
                    self._report(run, finding)
        return step.number - first + 1

    def _foresee(self, run: int, first: int, foresight: "Foresight") -> None:
        steps = self._store.steps.of(run, first)
        turn = Turn(self._store, self._facts(run), steps)  # it is never written
        methods = [(method, method.foresee) for method in self._methods if method.foresee]
        for step in takewhile(lambda _: len(foresight) < _MOST_FORESEEN, steps):
            context = self._context(turn, step, [method for method, _ in methods])
            for name, state in context.new_states.items():
                turn.set_state(name, state)
            for method, foresee in methods:
                if _is_wanted(method, context) and (forecast := foresee(context)):
                    if forecast.state is not None:
                        turn.set_state(method.name, forecast.state)
                    for key, job in forecast.jobs.items():
                        foresight.begin(key, job)
            turn.memory.steps.append(step)

    def _analyse(self, turn: Turn, step: StepRecord, attempt: int) -> None:
        self._on_step()
        left_out = self._outside if attempt == _MOST_ATTEMPTS else ()
        methods = self._methods
        if attempt >= _MOST_ATTEMPTS:
            methods = [m for m in methods if m.name not in left_out and attempt == _MOST_ATTEMPTS]
        context = self._context(turn, step, methods)
        published: dict[str, float] = {}
        for name in [_PIPELINE] if attempt > _MOST_ATTEMPTS else left_out:
            _fail(context, name, _DIED)
        for method in methods:
            with _recording_failure(context, method.name):
                _apply(method, context, turn.findings, published)
        for name, result in context.new_results.items():
            turn.add_result(result, name in context.of_whole_cycle)
        for name, state in context.new_states.items():
            turn.set_state(name, state)
        turn.publish(published | _outdated(self._methods, context, published))
        turn.memory.steps.append(step)

    def _context(self, turn: Turn, step: StepRecord, methods: Sequence[Method]) -> StoredContext:
        """At a run's first step, it holds the states that are carried from the run before."""
        context = StoredContext(turn, step)
        if step.number > 1:
            return context
        for fault in self._broken.values():
            _fail(context, _PIPELINE, fault)
        if (ended := handover_to(self._store, turn.facts.run, step)) is not None:
            for method in methods:
                about = f"{method.name} could not start from run {ended.run}. "
                with _recording_failure(context, _PIPELINE, about):
                    if method.carry and (state := method.carry(ended)):
                        context.new_states[method.name] = plain(dict(state))
        return context

    def _report(self, run: int, finding: Finding) -> None:
        for told in self._store.events.findings_at(run, finding.time_s):
            same_cell = told.evidence.get("cell") == finding.evidence.get("cell")
            if told.evidence["finding"] == finding.kind and same_cell:
                return  # a preview of the step has reported it
        evidence = {"finding": finding.kind, **finding.evidence}
        event = Event("finding", finding.severity, finding.message, run, finding.time_s, evidence)
        facts = self._facts(run)
        if facts.simulated_from_unix_s is not None:
            event = replace(event, unix_s=facts.simulated_from_unix_s + finding.time_s)
        self._store.events.add(event)
        action = facts.on_finding
        if finding.severity == "alarm" and action != "notify":
            self._store.commands.add(run, action, {"reason": finding.message, "finding": True})


def _outdated(
    methods: Sequence[Method], context: StoredContext, published: Collection[str]
) -> dict[str, float]:
    """A method that has a result or an error, but no value that it trusts, leaves its earlier
    values to conditions. No `expect` may pass on them."""
    if not context.new_results:
        return {}
    failure = context.new_results.get(_PIPELINE)
    has_died = failure is not None and _DIED in (failure.error or "")
    tried = (m.publishes.keys() for m in methods if has_died or m.name in context.new_results)
    return {
        OUTDATED + name: 1.0 for names in tried if names.isdisjoint(published) for name in names
    }


def _is_wanted(method: Method, context: StoredContext) -> bool:
    named = context.step.analyses
    suits = method.takes_symmetric_cells or not context.cell.symmetric
    return suits and method.applies(context) if named is None else method.name in named


def _apply(
    method: Method, context: StoredContext, findings: list[Finding], published: dict[str, float]
) -> None:
    if not _is_wanted(method, context) or (outcome := method.analyse(context)) is None:
        return
    outcome = _storable(outcome)
    if outcome.values:
        result = context.result_of(method.name, outcome.values, outcome.curves, outcome.step)
        context.new_results[method.name] = result
    if outcome.state is not None:
        context.new_states[method.name] = outcome.state
    findings += outcome.findings
    published |= outcome.publish


def _storable(outcome: Outcome) -> Outcome:
    """Whatever the store would refuse fails here, where it costs no other method its result."""
    for each in outcome.findings:
        if each.severity not in get_args(Severity) or not math.isfinite(each.time_s):
            raise ValueError("a finding needs a time, and the severity info, warning or alarm")
    findings = [
        Finding(str(f.kind), float(f.time_s), f.severity, str(f.message), plain(dict(f.evidence)))
        for f in outcome.findings
    ]
    publish = {
        name: math.nan if x is None else float(x) for name, x in dict(outcome.publish).items()
    }
    return Outcome(
        plain(dict(outcome.values)),
        plain(dict(outcome.curves)),
        None if outcome.state is None else plain(dict(outcome.state)),
        findings,
        plain(publish),
        plain(outcome.step),
    )


@contextlib.contextmanager
def _recording_failure(context: StoredContext, method: str, about: str = "") -> Iterator[None]:
    """An error within it becomes the method's result."""
    try:
        yield
    except (Exception, SystemExit) as error:
        name = "" if isinstance(error, AnalysisError) else f"{type(error).__name__}: "
        _fail(context, method, f"{about}{name}{error}")


def _fail(context: StoredContext, method: str, error: str) -> None:
    step, before = context.step, context.new_results.get(method)
    error = f"{before.error} {error}" if before else error
    context.new_results[method] = Result(
        method, step.number, step.cycle, step.ended_s, {}, {}, error
    )
