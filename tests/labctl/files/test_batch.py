"""Many sources: the same answers here, in other processes and on a Dask cluster."""

import contextlib
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from labctl.core.store import Store
from labctl.importing import import_files
from labctl.methods.cycles import analyze
from labctl.pipeline.batch import Workers, analyze_each, workers
from labctl.pipeline.batch.jobs import DIED, Failure, attempt
from tests.labctl.files.samples import rows, write
from tests.support import ROOT, UNDER_WINE, cli

CYCLES = partial(analyze, figures=False)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for number in range(1, 6):
        write(folder / f"cell{number}.csv", rows(resistance_ohm=0.01 * number, fade=number / 1800))
    (folder / "cell3b.csv").write_bytes(b"\x1f\x8b not really gzip")
    return folder


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LABCTL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LABCTL_WORKERS", "1")


def results_of(lab):
    query = (
        "SELECT run, method, step, error, result, curves FROM results ORDER BY run, method, step"
    )
    with Store.open(lab) as store:
        assert not store.results.waiting()
        return store.connection.execute(query).fetchall()


def die_once(marker):
    if not marker.exists():
        marker.touch()
        os._exit(1)
    return "survived"


def test_a_bad_file_loses_nothing_else_and_a_repeat_skips_what_is_done(archive):
    first, again = (cli("analyze", "cycles", archive, "--json") for _ in range(2))
    assert first.status == 2 and "cell3b.csv" in first.json["summary"]["failed"][0]["error"]
    assert [row["discharge_ah"] for row in first.json["rows"][1::2]] == pytest.approx(
        [1.5 * (1 - number / 1800) for number in range(1, 6)], rel=1e-5
    )
    assert again.out == first.out
    assert "Skipped" not in first.err and "Skipped 5" in again.err


def test_a_changed_file_or_option_is_analysed_again(tmp_path):
    paths = [write(tmp_path / f"{name}.csv", rows(fade=0.1)) for name in "ab"]

    def skipped(analysis):
        seen = []
        analyze_each(analysis, paths, progress=lambda done, total, skip: seen.append(skip))
        return seen

    assert skipped(CYCLES) == [False, False]
    write(paths[1], rows(3))
    assert skipped(CYCLES) == [True, False]
    assert skipped(partial(CYCLES, capacity_ah=2.0)) == [False, False]


def test_the_parts_of_a_test_are_analysed_as_one(tmp_path):
    paths = [write(tmp_path / "a.csv", rows()[:50]), write(tmp_path / "b.csv", rows()[50:])]
    for more in ([], ["--plot", tmp_path / "p.html"]):
        found = cli("analyze", "cycles", *paths, "--json", *more).json["rows"]
        assert [row["discharge_ah"] for row in found] == pytest.approx([1.5, 1.5])


def test_processes_start_only_for_enough_work(monkeypatch):
    monkeypatch.delenv("LABCTL_WORKERS")
    monkeypatch.setattr(workers, "local_cores", lambda: 2)
    with Workers() as pool:
        assert set(pool.run([os.getpid] * 5, 5)) == {os.getpid()}
        monkeypatch.setattr(workers, "_WORTH_PROCESSES_S", 0.0)
        assert len(set(pool.run([os.getpid] * 6, 6))) == 3


def test_short_jobs_go_in_bundles_and_one_that_is_fatal_costs_no_other():
    class Pool:
        size, bundles = 2, 0

        def submit(self, job):
            self.bundles += 1
            try:
                answer = attempt(job)
            except SystemExit:
                answer = DIED
            return lambda: answer

    pool, jobs = Pool(), [partial(int, number) for number in range(300)]
    jobs[150], jobs[152] = sys.exit, partial(int, "x")
    found = list(workers._in_bundles(pool, iter(jobs), len(jobs)))
    assert "ValueError" in found[152].message
    assert found == [*range(150), DIED, 151, found[152], *range(153, 300)]
    assert pool.bundles < 100


def test_local_processes_agree_and_outlive_deaths(archive, tmp_path, monkeypatch):
    alone = analyze_each(CYCLES, [archive]).to_json()
    monkeypatch.setenv("LABCTL_CACHE", str(tmp_path / "another"))
    jobs = [partial(die_once, tmp_path / "died"), partial(os._exit, 1), partial(int, "x"), int]
    with Workers(2) as pool:
        survived, fatal, raised, fine = pool.run(jobs, len(jobs))
        assert analyze_each(CYCLES, [archive], workers=pool).to_json() == alone
    assert (survived, fatal, fine) == ("survived", DIED, 0)
    assert isinstance(raised, Failure) and "ValueError" in raised.message


@pytest.fixture
def scheduler(tmp_path):
    """The address of a real `dask scheduler` with two workers, all on loopback."""
    if UNDER_WINE:
        pytest.skip("Dask waits for ever for Windows' coarse clock ticks, which Wine lacks")
    pytest.importorskip("distributed")
    card = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(card)]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
    with contextlib.ExitStack() as stack:
        for command in (["scheduler", "--port", "0"], worker, worker):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command, *common],
                cwd=ROOT,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not (card.exists() and card.read_text(encoding="utf-8").rstrip().endswith("}")):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.1)
        address = json.loads(card.read_text(encoding="utf-8"))["address"]
        from distributed import Client

        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.mark.slow
def test_a_cluster_agrees_and_outlives_a_worker(scheduler, archive, tmp_path, monkeypatch):
    alone = cli("analyze", "cycles", archive, "--json")
    monkeypatch.setenv("LABCTL_CACHE", str(tmp_path / "another"))
    assert cli("analyze", "cycles", archive, "--json", "--scheduler", scheduler).out == alone.out

    here = import_files(archive, tmp_path / "here")
    with Workers(scheduler=scheduler) as pool:
        jobs = [partial(die_once, tmp_path / "died"), *[partial(Path.exists, archive)] * 5]
        assert list(pool.run(jobs, len(jobs))) == ["survived", *[True] * 5]
        assert import_files(archive, tmp_path / "there", workers=pool) == here
        runs = analyze_each(CYCLES, [1, 2], tmp_path / "there", workers=pool)
    assert results_of(tmp_path / "there") == results_of(tmp_path / "here") != []
    assert runs.rows == analyze_each(CYCLES, [1, 2], tmp_path / "here").rows != []


def test_a_cluster_without_the_extra_is_explained(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    answer = cli("analyze", "cycles", archive, "--scheduler", "tcp://127.0.0.1:0")
    assert answer.status == 2 and "pip install distributed" in answer.err
