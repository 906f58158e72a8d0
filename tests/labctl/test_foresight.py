"""Work that is begun early on a second core changes nothing but the time taken."""

import os
from contextlib import closing
from functools import partial

from labctl import pipeline
from labctl.core.store import Store
from labctl.importing import import_files
from labctl.pipeline.batch import Workers
from labctl.pipeline.foresight import Foresight
from tests.labctl.files.samples import rows, write


def test_a_life_has_the_same_results_with_a_second_core(tmp_path, monkeypatch):
    path = write(tmp_path / "cell.csv", rows(cycles=7, every_s=60, fade=0.02))
    asked, result = [], Foresight.result

    def spying(foresight, key, work_out):
        if key[0] in ("ic", "soh"):
            asked.append(key in foresight._begun or key in foresight._done)
        return result(foresight, key, work_out)

    monkeypatch.setattr(Foresight, "result", spying)
    monkeypatch.setattr(pipeline, "_STEPS_WORTH_A_CORE", 20)
    found = []
    for count in (1, 2):
        assert not asked
        with Workers(count) as workers:
            import_files(path, tmp_path / str(count), workers=workers)
        with Store.open(tmp_path / str(count)) as store:
            found.append(
                [(store.results.of(1, m), store.results.state(1, m)) for m in ("ic", "soh")]
            )
    assert found[0] == found[1]
    assert all(results[-1].values["estimated_capacity_ah"] for results, _ in found[1])
    assert len(asked) > 5 and all(asked)


def test_what_fails_over_there_or_was_not_foreseen_is_worked_out_here():
    with closing(Foresight()) as foresight:
        jobs = {"fails": partial(int, "x"), "where": os.getpid}
        for key, job in jobs.items():
            foresight.begin(key, job)
        foresight._begun["where"][1].result()
        assert foresight.result("where", os.getpid) not in (None, os.getpid())
        assert foresight.result("fails", lambda: "here") == "here"
        assert foresight.result("another", lambda: "here") == "here"
        assert not len(foresight)
