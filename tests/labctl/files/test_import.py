"""From files to runs: the same analysis as a live run, joins, repeats and growing files."""

import os
import shutil
import time
from datetime import timedelta

import pytest

from labctl.core.errors import InputError, LabError
from labctl.core.store import Store, codec
from labctl.importing import ImportOptions, import_files, watch, watching
from tests.labctl.files import samples
from tests.labctl.files.samples import ARBIN, BARE, BDF, assert_is_the_test, rows, write
from tests.support import cli, real_data

DATA = rows(cycles=3, fade=1 / 1800)
CAPACITIES_AH = pytest.approx([1.5, 1.5 * 1799 / 1800, 1.5 * 1798 / 1800], rel=1e-5)


@pytest.fixture
def lab(tmp_path):
    return tmp_path / "lab"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


def stored(lab, run=1):
    with Store.open(lab) as store:
        assert not store.results.waiting() and not store.results.failures(run)
        return store.recording(run), store.steps.of(run), store.results.of(run, "cycles")


def assert_is_whole(lab, columns=BDF):
    """The lab's one run has the unbroken test's samples, steps and results."""
    recording, steps, results = stored(lab)
    assert_is_the_test(recording, DATA, labelled=columns is not BARE)
    assert [step.ended_s for step in steps] == list({row.count: row.t for row in DATA}.values())
    assert [step.kind for step in steps] == ["rest", "current"] * 6
    assert [step.capacity_ah for step in steps[3::4]] == CAPACITIES_AH
    assert [result.values["discharge_ah"] for result in results] == CAPACITIES_AH
    with Store.open(lab) as store:
        assert len(store.runs.all()) == 1


def test_a_file_becomes_an_analysed_run(lab, folder):
    answer = cli("import", write(folder / "cell 7.bdf.csv", DATA), "--lab", lab, "--json")
    assert answer.json["summary"]["run"] == 1
    (status,) = cli("status", "--lab", lab, "--json").json["rows"]
    assert (status["cell"], status["state"]) == ("cell 7", "completed")
    assert (status["time_s"], status["cycle"]) == (DATA[-1].t, 3)
    assert status["soh"] == pytest.approx(1798 / 1800, rel=1e-5)
    assert_is_whole(lab)
    assert [(step.start_soc, step.end_soc) for step in stored(lab)[1][1:4:2]] == [(0, 1), (1, 0)]
    assert cli("report", "--lab", lab, "--out", lab / "r.html").status == 0


def test_importing_again_or_a_copy_adds_nothing(lab, folder):
    path = write(folder / "a.csv", DATA)
    import_files(path, lab)
    shutil.copy(path, folder / "copy.csv")
    write(folder / "earlier export.csv", DATA[:50])
    for _ in range(2):
        summary = import_files(folder, lab).summary
        assert (summary["unchanged"], summary["imported"], summary["new_rows"]) == (1, 0, 0)
    assert_is_whole(lab)


@pytest.mark.parametrize("name", ["a.csv", "exported later.csv"])
def test_a_file_that_has_grown_extends_its_run(name, lab, folder):
    import_files(write(folder / "a.csv", DATA[:110]), lab)
    (row,) = import_files(write(folder / name, DATA), lab).rows
    assert (row["status"], row["new_rows"]) == ("updated", len(DATA) - 110)
    assert_is_whole(lab)


def test_another_test_saved_over_a_file_never_replaces_its_run(lab, folder):
    import_files(write(folder / "a.csv", DATA), lab)
    assert import_files(write(folder / "a.csv", rows(4, 120, 0.05)), lab).summary["run"] == 2
    assert_is_the_test(stored(lab)[0], DATA)


@pytest.mark.parametrize(
    ("columns", "overlap", "at_once"),
    [(BDF, 0, True), (BARE, 0, False), (ARBIN, 1, True), (BDF, 20, False), (ARBIN, 20, True)],
)
def test_parts_join_whatever_their_names_and_order(columns, overlap, at_once, lab, folder):
    parts = {"z.csv": DATA[: 20 + overlap], "m.csv": DATA[20 : 110 + overlap], "a.csv": DATA[110:]}
    paths = [write(folder / name, part, columns) for name, part in parts.items()]
    for sources in [paths[::-1]] if at_once else [[paths[1]], [paths[0]], [paths[2]]]:
        import_files(sources, lab)
        for path in sources:
            path.unlink()
    assert_is_whole(lab, columns)


def test_the_part_between_two_runs_makes_them_one(lab, folder):
    for name, part in (("z", DATA[:56]), ("a", DATA[112:]), ("m", DATA[56:112])):
        table = import_files(write(folder / f"{name}.csv", part), lab)
    assert "Run 2 is now part of run 1." in table.notes
    assert_is_whole(lab)
    assert import_files(folder, lab).summary["unchanged"] == 1


def test_runs_that_were_kept_separate_stay_so_when_one_grows(lab, folder):
    write(folder / "x_part1.csv", DATA[:56])
    write(folder / "x_part2.csv", DATA[56:70])
    import_files(folder, lab, ImportOptions(separate=True))
    (row,) = import_files(write(folder / "x_part2.csv", DATA[56:80]), lab).rows
    assert (row["run"], row["rows"]) == (2, 24)


def test_a_file_that_is_overwritten_with_what_follows_extends_its_run(lab, folder):
    for part in (DATA[:70], DATA[50:120], DATA[120:]):
        import_files(write(folder / "a.csv", part), lab)
    assert_is_whole(lab)


def test_an_excerpt_or_a_truncated_file_takes_nothing_away(lab, folder):
    import_files(write(folder / "a.csv", DATA), lab)
    write(folder / "middle.csv", DATA[40:90])
    write(folder / "a.csv", DATA[:30])
    assert import_files(folder, lab).notes == [
        "a.csv: it has become shorter; run 1 keeps all its rows."
    ]
    assert_is_whole(lab)


def test_a_unit_corrected_in_a_map_replaces_the_rows(lab, folder):
    columns = {"Time": lambda r: 1 + r.t / 60, "Current (A)": "i", "Voltage (V)": "v"}
    import_files(write(folder / "a.csv", DATA[:56], columns), lab)
    (folder / "columns.yaml").write_text("time: {column: Time, unit: min}", encoding="utf-8")
    import_files(folder, lab)
    assert_is_the_test(stored(lab)[0], DATA[:56], labelled=False)


def restarted(part):
    first = part[0]
    return [
        type(row)(**vars(row) | {"t": row.t - first.t, "cycle": row.cycle - first.cycle + 1})
        for row in part
    ]


@pytest.mark.parametrize(
    ("names", "columns", "cell"),
    [
        (("x_part2.csv", "x_part10.csv"), BDF, None),
        (("x.csv", "x-cont.csv"), BDF, None),
        (("x_1.csv", "x_2.csv"), ARBIN, None),
        (("monday.csv", "friday.csv"), ARBIN, "A"),
    ],
)
def test_parts_whose_time_and_cycles_start_again_join(names, columns, cell, lab, folder):
    seam = next(at for at, row in enumerate(DATA) if row.cycle == 3)
    for name, part in zip(names, (DATA[:seam], restarted(DATA[seam:])), strict=True):
        import_files(write(folder / name, part, columns), lab, ImportOptions(cell))
    recording, steps, _ = stored(lab)
    assert recording.trace.cycle.tolist() == [row.cycle for row in DATA]
    assert [step.capacity_ah for step in steps[3::4]] == CAPACITIES_AH
    assert steps[-1].variables == {"vendor_cycle": 1}


@pytest.mark.parametrize("second", [lambda part: part, restarted])
def test_parts_join_though_the_cyclers_clock_runs_fast(second, lab, folder):
    data = rows(cycles=6)
    for row in data:
        row.date -= timedelta(seconds=4e-4 * row.t)
    write(folder / "x_1.csv", data[:280], ARBIN)
    write(folder / "x_2.csv", second(data[280:]), ARBIN)
    assert import_files(folder, lab).summary["imported"] == 1
    assert_is_the_test(stored(lab)[0], data)


def test_another_cells_rows_are_not_dropped_as_an_overlap(lab, folder):
    for name, data in (("a", DATA[:110]), ("b", rows(3, resistance_ohm=0.04)[70:])):
        write(folder / f"{name}.csv", data, ARBIN | {"Voltage(V)": lambda r: round(r.v, 1)})
    (failure,) = import_files(folder, lab, ImportOptions(cell="A")).summary["failed"]
    assert "not parts of one test" in failure["error"]


def test_a_part_without_a_counter_does_not_cost_the_others_theirs(lab, folder):
    write(folder / "a.csv", DATA[:6], BDF | {"Net Capacity / Ah": lambda r: 0})
    write(folder / "b.csv", DATA[6:])
    import_files(folder, lab)
    recording, steps, _ = stored(lab)
    assert recording.trace.net_charge_ah[6:] == pytest.approx([row.net_ah for row in DATA[6:]])
    assert [step.capacity_ah for step in steps[3::4]] == CAPACITIES_AH


def test_a_cell_that_happens_to_begin_as_another_ends_is_not_its_sequel(lab, folder):
    seam = next(at for at, row in enumerate(DATA) if row.cycle == 3)
    write(folder / "cell3.csv", DATA[:seam], ARBIN)
    write(folder / "cell17.csv", restarted(DATA[seam:]), ARBIN)
    assert import_files(folder, lab).summary["imported"] == 2


def test_two_cells_in_parts_stay_two(lab, folder):
    for cell, ohm in (("cell1", 0.03), ("cell2", 0.031)):
        data = rows(resistance_ohm=ohm)
        write(folder / f"{cell}_a1.csv", data[:50], ARBIN)
        write(folder / f"{cell}_a2.csv", data[50:], ARBIN)
    assert [row["files"] for row in import_files(folder, lab).rows] == [2, 2]
    assert_is_the_test(stored(lab, 2)[0], rows(resistance_ohm=0.031))
    assert len(import_files(folder, lab / "2", ImportOptions(separate=True)).rows) == 4
    (failure,) = import_files(folder, lab / "3", ImportOptions(cell="A")).summary["failed"]
    assert "not parts of one test" in failure["error"]


def test_a_bad_file_is_reported_and_the_others_are_stored(lab, folder):
    write(folder / "good.csv", DATA)
    (folder / "bad.csv").write_text("nothing here", encoding="utf-8")
    answer = cli("import", folder, "--lab", lab, "--json")
    assert answer.status == 2 and "bad.csv" in answer.err
    assert answer.json["summary"]["imported"] == 1


def test_samples_are_compressed_while_live_runs_can_still_write(lab, folder, monkeypatch):
    encode, probes = codec.encode, []

    def probing(columns):
        with Store.open(lab, patience_s=0) as other, other.transaction():
            probes.append(columns)
        return encode(columns)

    monkeypatch.setattr(codec, "encode", probing)
    assert import_files(write(folder / "a.csv", DATA), lab).summary["imported"] == 1
    assert probes


def test_a_missing_file_leaves_no_lab_behind(lab):
    with pytest.raises(InputError, match="no such file"):
        import_files("absent.csv", lab)
    assert not lab.exists()


def test_a_capacity_given_later_is_kept_and_analysed_with(lab, folder):
    path = write(folder / "a.csv", DATA[:110])
    assert "rated capacity is not known" in cli("import", path, "--lab", lab).err
    assert import_files(path, lab, ImportOptions(capacity_ah=1.6)).summary["updated"] == 1
    import_files(write(path, DATA), lab)
    assert stored(lab)[0].capacity_ah == 1.6


def test_a_cell_of_the_lab_lends_its_ratings(lab, folder):
    assert cli("init", lab).status == 0
    import_files(write(folder / "a.csv", DATA), lab, ImportOptions(cell="cell1"))
    assert stored(lab)[0].capacity_ah == 2.5


def test_spectra_become_fitted_steps(lab, folder):
    data = samples.points(0.02, soc=80) + samples.points(0.03, soc=20)
    import_files(write(folder / "a.csv", data, {"soc_percent": "soc", **samples.SPECTRUM}), lab)
    with Store.open(lab) as store:
        assert [step.start_soc for step in store.steps.of(1)] == [0.8, 0.2]
        fits = [result.values["rct_ohm"] for result in store.results.of(1, "eis")]
    assert fits == pytest.approx([0.02, 0.03], rel=0.05)


def test_watching_analyses_each_step_as_it_ends(lab, folder):
    content = write(folder / "a.csv", DATA).read_bytes()
    looks = watch(folder, lab, sleep=lambda seconds: None)
    for size in [0, 30, *range(1001, len(content), 1500), len(content)]:
        (folder / "a.csv").write_bytes(content[:size])
        assert not next(looks).summary["failed"]
        if written := max(content[:size].count(b"\n") - 1, 0):
            recording, steps, _ = stored(lab)
            assert len(recording.trace) == written
            assert len(steps) == DATA[written - 1].count - 1
    assert not next(looks).rows
    assert cli("status", "--lab", lab, "--json").json["rows"][0]["state"] == "running"
    os.utime(folder / "a.csv", (time.time() - 7200,) * 2)
    assert next(looks).rows[0]["new_steps"] == 1
    assert_is_whole(lab)


@pytest.mark.parametrize("alike", [3, 20])
def test_watched_cells_that_begin_alike_each_keep_their_run(alike, lab, folder):
    cells = [DATA[:30], DATA[:alike] + rows(resistance_ohm=0.05)[alike:30]]
    looks = watch(folder.parent, lab, sleep=lambda seconds: None)
    for count in (alike, 30):
        for number, data in enumerate(cells, 1):
            write(folder / f"cell{number}.csv", data[:count], ARBIN)
        next(looks)
    for number, data in enumerate(cells, 1):
        assert_is_the_test(stored(lab, number)[0], data)


def test_watching_outlasts_a_busy_lab_and_lets_go_of_a_replaced_file(lab, folder, monkeypatch):
    def busy(*arguments, **options):
        raise LabError("The database is locked.")

    looks = watch(write(folder / "a.csv", DATA[:20]), lab, sleep=lambda seconds: None)
    next(looks)
    write(folder / "a.csv", rows(resistance_ohm=0.05)[:30])
    with monkeypatch.context() as patch:
        patch.setattr(watching, "import_files", busy)
        assert next(looks).notes == ["Still trying: The database is locked."]
    next(looks)
    with Store.open(lab) as store:
        assert [run.state for run in store.runs.all()] == ["stopped", "running"]


def test_watching_does_not_analyse_earlier_steps_again(lab, folder):
    data = rows(cycles=4)
    looks = watch(write(folder / "a.csv", data[:190]), lab, sleep=lambda seconds: None)
    next(looks)
    query = "SELECT step, method, stored_unix_s FROM results ORDER BY step, method"
    with Store.open(lab) as store:
        before = store.connection.execute(query).fetchall()
        write(folder / "a.csv", data)
        next(looks)
        after = store.connection.execute(query).fetchall()
        looks.close()
        assert store.runs.get(1).state == "stopped"
    assert before and after[: len(before)] == before and len(after) > len(before)


def test_a_real_test_in_two_files_joins_but_another_programs_file_does_not(lab):
    table = import_files(real_data("vendor/digatron/551_Cap_1C.csv").with_name("5*.csv"), lab)
    assert [(row["files"], row["rows"]) for row in table.rows] == [(1, 2423), (2, 397 + 213)]
    assert [step.capacity_ah for step in stored(lab, 2)[1] if step.capacity_ah] == [
        pytest.approx(2.72639)
    ]


def test_files_that_do_not_fit_in_memory_are_read_again(lab, folder, monkeypatch):
    monkeypatch.setattr("labctl.importing.importer._KEPT_ROWS", 0)
    for number, start in enumerate(range(0, len(DATA) - 10, 40)):
        write(folder / f"{'zyxwvu'[number]}.csv", DATA[start : start + 50])
    [row] = import_files(folder, lab).records()
    assert row["files"] > 3
    assert_is_whole(lab)
