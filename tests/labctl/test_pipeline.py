"""Each result is stored once, and no analysis can take the others down."""

import random

import pytest

from labctl.analysis.errors import AnalysisError
from labctl.core.records import Finding, StepRecord
from labctl.core.store import Store
from labctl.methods.contract import Method, Outcome
from labctl.pipeline.analysis_worker import AnalysisWorker
from tests.labctl.labs import bare

RATINGS = {
    "capacity_ah": 1,
    "min_voltage_v": 3,
    "max_voltage_v": 4,
    "max_charge_a": 1,
    "max_discharge_a": 1,
    "cutoff_a": 0.1,
    "nominal_voltage_v": 3.5,
}


def method(name, analyse, **more):
    return Method(name, name, 0, lambda _: True, analyse, lambda _: [], lambda _: {}, **more)


def counting(context):
    count = context.state("count").get("count", 0) + 1
    return Outcome({"count": count}, state={"count": count}, publish={"r0": count})


def drain(store, *methods):
    analyst = AnalysisWorker(store, methods)
    while analyst.work():
        pass


@pytest.fixture
def store(tmp_path):
    with Store.open(tmp_path, create=True) as opened:
        opened.runs.add("cell", "test", RATINGS, "running", metadata={"on_finding": "pause"})
        for number in (1, 2, 3):
            opened.steps.add(1, StepRecord(number, 1, "rest", number, number + 1))
        yield opened


def test_a_failed_analysis_is_recorded_and_the_rest_go_on(store):
    def failing(context):
        raise (AnalysisError("too few rows"), KeyError("oops"), MemoryError())[
            context.step.number - 1
        ]

    drain(store, method("fails", failing), method("count", counting))
    assert [result.values["count"] for result in store.results.of(1, "count")] == [1, 2, 3]
    assert [failed.error for failed in store.results.failures(1)] == [
        "too few rows",
        "KeyError: 'oops'",
        "MemoryError: ",
    ]
    assert store.results.published(1) == {"r0": 3}


def test_two_workers_on_one_step_store_it_once(store):
    def overtaken(context):
        with Store.open(store.path.parent) as other:
            drain(other, method("count", counting))
        return Outcome({"count": -1}, state={"count": -1})

    drain(store, method("count", overtaken))
    assert [result.values["count"] for result in store.results.of(1, "count")] == [1, 2, 3]


def test_a_step_that_kills_its_worker_is_given_up(store):
    def fatal(context):
        if context.step.number == 1:
            raise KeyboardInterrupt
        return counting(context)

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            drain(store, method("count", fatal))
    drain(store, method("count", fatal))
    assert [failed.step for failed in store.results.failures(1)] == [1]
    assert [result.step for result in store.results.of(1, "count")] == [2, 3]


def test_an_alarm_seen_in_a_preview_and_again_at_the_end_acts_once(store):
    def alarming(context):
        return Outcome(findings=[Finding("short", 1.5, "alarm", "It leaks.")])

    alarm = method("alarm", alarming, preview=alarming)
    AnalysisWorker(store, [alarm]).preview(1, store.steps.of(1)[0])
    drain(store, alarm)
    assert [event.message for event in store.events.of(1)] == ["It leaks."]
    assert [command.action for command in store.commands.open()] == ["pause"]


def test_a_protocol_chooses_a_steps_analyses(sim_lab):
    run = bare(sim_lab).run(
        [
            "{charge: 1C, until: 4.1 V, analyse: none}",
            "Discharge at 1C until 3.4 V",
            "Charge at 1C until 4.1 V",
        ]
    )
    assert [result["step"] for result in run.results("ic")] == [3]


@pytest.mark.parametrize(
    ("action", "state"), [("notify", "completed"), ("pause", "paused"), ("stop", "stopped")]
)
def test_a_finding_does_what_the_protocol_says(sim_lab, monkeypatch, action, state):
    def alarming(context):
        return Outcome(
            findings=[Finding("short", 1.0, "alarm", "It leaks.")] * (context.step.number == 2)
        )

    monkeypatch.setattr(
        "labctl.pipeline.analysis_worker.all_methods", lambda: [method("alarm", alarming)]
    )
    lab = bare(sim_lab).lab
    (lab.folder / "p.yaml").write_text(
        f"on_finding: {action}\nsteps: [{{repeat: 4, steps: [Rest for 1 min]}}]"
    )
    run = sim_lab.run("p")
    assert (run.state, len(run.steps)) == (state, 4 if action == "notify" else 2)


def test_a_finding_in_a_simulation_is_dated_by_the_simulated_calendar(store):
    store.runs.update(1, mode="virtual", started_unix_s=1e9)
    finding = Finding("short", 86400.0, "warning", "It leaks.")
    drain(store, method("leak", lambda context: Outcome(findings=[finding])))
    assert [event.unix_s for event in store.events.of(1)] == [1e9 + 86400]


def test_two_series_cells_found_at_one_moment_are_both_reported(store):
    findings = [Finding("drift", 1.0, "warning", f"Cell {n}.", {"cell": n}) for n in (2, 5)]
    drain(store, method("pack", lambda context: Outcome(findings=findings)))
    assert [event.message for event in store.events.of(1)] == ["Cell 2.", "Cell 5."]


def test_a_result_of_a_whole_cycle_replaces_the_earlier_ones(store):
    def so_far(context):
        return Outcome({"steps": context.step.number}, step=min(context.step.number, 2))

    def reading(context):
        return Outcome({"seen": [result.values["steps"] for result in context.results("whole")]})

    store.steps.add(1, StepRecord(4, 2, "rest", 4, 5))
    drain(store, method("whole", so_far), method("reader", reading))
    (kept,) = store.results.of(1, "whole")
    assert (kept.step, kept.time_s, kept.values) == (2, 3, {"steps": 3})
    assert [each.values["seen"] for each in store.results.of(1, "reader")] == [[1], [2], [3], [3]]
    assert [(f.step, "not of this cycle" in f.error) for f in store.results.failures(1)] == [
        (4, True)
    ]


def test_a_step_on_which_the_process_kept_dying_leaves_no_value_for_a_limit(store):
    for _ in range(3):
        store.results.count_attempt(1, 3)
    drain(store, method("count", counting, publishes={"r0": "resistance"}))
    assert store.results.published(1) == {"r0": 2, "outdated.r0": 1}


def _analysed(folder, seed, analyse_all):
    """All that is stored of 40 random steps by methods that lean on each other and on the past."""

    def luck(context, salt):
        return random.Random(f"{seed} {salt} {context.step.number}").random()

    def whole(context):
        if luck(context, "fails") < 0.2:
            raise AnalysisError("no luck")
        first = context.cycle()["first_step"]
        step = first if luck(context, "step") < 0.7 else context.step.number
        known = {"r0": luck(context, "r0") // 0.5} if luck(context, "knows") < 0.6 else {}
        return Outcome({"at": context.step.number}, step=step, publish=known)

    def reader(context):
        state = context.state("reader")
        state.setdefault("seen", []).append(context.step.number)  # counts only if it is returned
        values = {
            "whole": [one.values["at"] for one in context.results("whole", 3)],
            "own": len(context.results("reader")),
            "earlier": [step.number for step in context.earlier(2)],
            "seen": state["seen"],
        }
        findings = [Finding("leak", context.step.cycle, "warning", "It leaks.")]
        return Outcome(values, state=state if luck(context, 0) < 0.5 else None, findings=findings)

    methods = [method("whole", whole, publishes={"r0": "resistance"}), method("reader", reader)]
    with Store.open(folder, create=True) as store:
        store.runs.add("cell", "test", RATINGS, "running")
        store.steps.add(1, *(StepRecord(n, 1 + n // 4, "rest", n, n + 1) for n in range(1, 41)))
        analyse_all(store, methods)
        results = store.results
        assert not results.waiting() and len(results.of(1, "reader")) == 40
        return (
            [(results.of(1, name), results.state(1, name)) for name in ("whole", "reader")],
            results.failures(1),
            results.published(1),
            [event.time_s for event in store.events.of(1)],
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_backlog_taken_in_long_turns_gives_what_single_steps_do(tmp_path, monkeypatch, seed):
    def singly(store, methods):
        while AnalysisWorker(store, methods).work():
            pass

    monkeypatch.setattr("labctl.pipeline.analysis_worker._MOST_STEPS", 3 + 8 * seed)
    at_once = _analysed(tmp_path / "a", seed, lambda *given: AnalysisWorker(*given).finish(1))
    assert at_once == _analysed(tmp_path / "b", seed, singly)


def test_a_step_that_kills_a_long_turn_costs_its_neighbours_nothing(store):
    def fatal(context):
        if context.step.number == 2:
            raise KeyboardInterrupt
        return counting(context)

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            AnalysisWorker(store, [method("count", fatal)]).finish(1)
    AnalysisWorker(store, [method("count", fatal)]).finish(1)
    assert [failed.step for failed in store.results.failures(1)] == [2]
    assert [(one.step, one.values["count"]) for one in store.results.of(1, "count")] == [
        (1, 1),
        (3, 2),
    ]


def test_a_long_turn_that_is_overtaken_stores_nothing_and_goes_on_from_there(store):
    def overtaken(context):
        if context.step.number == 1:
            with Store.open(store.path.parent) as other:
                AnalysisWorker(other, [method("count", counting)]).work()
            return Outcome({"count": -1}, state={"count": -1})
        return counting(context)

    AnalysisWorker(store, [method("count", overtaken)]).finish(1)
    assert [result.values["count"] for result in store.results.of(1, "count")] == [1, 2, 3]


def test_what_is_remembered_lasts_until_the_run_is_written_anew(store):
    def first_seen(context):
        return Outcome({"at": context.remembered("start", lambda: context.step.started_s)})

    worker = AnalysisWorker(store, [method("first", first_seen)])
    worker.work()
    worker.work()
    with store.transaction():
        store.steps.revise(1, [StepRecord(2, 1, "rest", 2.5, 3)])
    worker.work()
    assert [result.values["at"] for result in store.results.of(1, "first")] == [1, 1, 3]
