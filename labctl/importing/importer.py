"""One pass over some files: sort them into tests, store what is new, and analyse it."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.core.errors import InputError
from labctl.core.locks import ProcessLock
from labctl.core.store import Store
from labctl.core.table import Table
from labctl.files.discovery import signature, stem
from labctl.files.reading import FileRecording
from labctl.files.stitching.fingerprints import FileFingerprint, LoadedFile, group
from labctl.files.tables.column_map import load_map
from labctl.importing import detached, storing
from labctl.importing.import_index import ImportedRun, imported_runs
from labctl.importing.options import ImportOptions
from labctl.importing.preparing import Prepared, Settings, prepare, read_file
from labctl.pipeline import drain
from labctl.pipeline.batch.analyses import Progress, expand
from labctl.pipeline.batch.jobs import Failure, attempt
from labctl.pipeline.batch.workers import Workers
from labctl.pipeline.inheritance import runs_before

if TYPE_CHECKING:
    from labctl.core.config import Cell, LabConfig

_PATIENCE_S = 600.0
_KEPT_ROWS, _ROWS_OF_OVERHEAD = 4_000_000, 300  # what is kept in memory is not read twice
_BATCH_STEPS, _FEWEST_BATCHES = 200, 16  # short runs are stored, and analysed, several at a time
_BATCH_CHUNKS = 32
_MOST_WRITERS = 4  # more workers would keep each other, and live runs, waiting for the lock


def import_files(
    sources: str | Path | Sequence[str | Path],
    lab: str | Path = ".",
    options: ImportOptions | None = None,
    *,
    workers: Workers | None = None,
    progress: Progress = lambda done, total, skipped: None,
    idle_s: float | None = None,
) -> Table:
    """Store files, or folders of them, as runs, and analyse them.

    Args:
        sources: Files, folders or patterns.
        lab: The lab folder. Its database is made if there is none.
        options: What the files do not say about the cell.
        workers: Processes to share the work. By default, all of it is done in this one.
        progress: Called with the numbers of files done, in all, and skipped.
        idle_s: A test whose file changed less than this many seconds ago is still running, so its
            last step is left open.

    Returns:
        A row for each run. A file that cannot be read is listed in the summary's `failed`.

    Raises:
        InputError: None of the sources exists, or the column map is faulty.
    """
    lab, options = Path(lab).absolute(), options or ImportOptions()
    names = expand([sources] if isinstance(sources, str | Path) else sources)
    paths = list(dict.fromkeys(Path(os.path.realpath(name)) for name in names))
    if not any(map(os.path.exists, paths)):
        raise InputError(f"{names[0] if names else 'FILE'}: no such file. Check its path.")
    if options.map_file:
        load_map(options.map_file)  # a faulty map is one error, not one for each file
    with Store.open(lab, create=True) as store, ProcessLock(lab, "import").held(_PATIENCE_S):
        return _Pass(store, options, workers or Workers(1), progress, idle_s).over(paths)


@dataclass
class _TestFiles:
    # Its runs so far: several, if the file between them has just come.
    imported_runs: list[ImportedRun]
    files: list[FileFingerprint]  # those that were just read

    @property
    def imported(self) -> ImportedRun | None:
        return min(self.imported_runs, key=lambda imported: imported.run.id, default=None)


class _RecentFiles:
    """The files that were read last: as many as fit, and always two, to be compared."""

    def __init__(self) -> None:
        self._files: dict[str, LoadedFile] = {}
        self._rows = 0

    def add(self, loaded: LoadedFile) -> None:
        self._files[loaded[0].path] = loaded
        self._rows += loaded[0].rows + _ROWS_OF_OVERHEAD
        while self._rows > _KEPT_ROWS and len(self._files) > 2:
            self.take(next(iter(self._files)))

    def take(self, path: str) -> LoadedFile | None:
        if loaded := self._files.pop(path, None):
            self._rows -= loaded[0].rows + _ROWS_OF_OVERHEAD
        return loaded


class _Pass:
    def __init__(
        self,
        store: Store,
        options: ImportOptions,
        workers: Workers,
        progress: Progress,
        idle_s: float | None,
    ) -> None:
        self._store, self._options, self._workers = store, options, workers
        self._lab = store.path.parent
        self._progress, self._idle_s = progress, idle_s
        self._imported_runs = imported_runs(store)
        self._owners = {
            id(p.part): imported for imported in self._imported_runs for p in imported.placements
        }
        self._signatures: dict[str, str] = {}
        self._failed: dict[str, str] = {}
        self._notes: list[str] = []
        self._written: dict[str, int] = {}  # the run that each file went into
        self._rows: dict[int, dict[str, Any]] = {}
        self._of_named_cells: set[int] = set()
        self._recent = _RecentFiles()
        self._stored = lru_cache(2)(lambda at: self._imported_runs[at].loaded_files(store))

    def over(self, paths: Sequence[Path]) -> Table:
        self._store_tests(self._tests(self._fingerprints(self._changed(paths))))
        self._stop_orphans()
        self._analyse()
        rows = [self._rows[run] for run in sorted(self._rows)]
        counts = Counter(row["status"] for row in rows)
        summary = {
            **({"run": rows[0]["run"]} if len(rows) == 1 else {}),
            **{status: counts[status] for status in ("imported", "updated", "unchanged")},
            "new_rows": sum(row["new_rows"] for row in rows),
            "failed": [{"source": path, "error": error} for path, error in self._failed.items()],
        }
        return Table(summary, rows, notes=self._notes)

    def _lab_cell(self, name: str | None) -> "Cell | None":
        if name is None or not (self._lab / "lab.yaml").exists():
            return None
        return self._config.cells.get(name)

    @cached_property
    def _config(self) -> "LabConfig":
        from labctl.core.config import LabConfig

        return LabConfig(self._lab)

    def _fail(self, path: str, failure: Failure) -> None:
        self._failed[path] = failure.about(path)

    def _is_growing(self, path: Path) -> bool:
        if self._idle_s is None:
            return False
        modified = attempt(lambda: path.stat().st_mtime)
        return not isinstance(modified, Failure) and time.time() - modified < self._idle_s

    def _reading(self, path: Path) -> Settings:
        return Settings(self._options.map_file, growing=self._is_growing(path))

    def _changed(self, paths: Sequence[Path]) -> list[Path]:
        known = {
            pair: imported for imported in self._imported_runs for pair in imported.seen.items()
        }
        changed = []
        for path in paths:
            found = attempt(partial(signature, path, self._options.map_file))
            # Taken before reading, so that what is written meanwhile counts as a change.
            mark = "" if isinstance(found, Failure) else found + " open" * self._is_growing(path)
            self._signatures[str(path)] = mark
            imported = known.get((str(path), mark))
            if (
                imported
                and imported.run.state != "stopped"
                and self._options.facts.items() <= imported.given.items()
            ):
                self._report(imported, "unchanged")
            else:
                changed.append(path)
        return changed

    def _fingerprints(self, paths: Sequence[Path]) -> list[FileFingerprint]:
        jobs = (partial(read_file, path, self._reading(path)) for path in paths)
        results = self._workers.run(jobs, len(paths))
        files = []
        for done, (path, result) in enumerate(zip(paths, results, strict=True), 1):
            if isinstance(result, Failure):
                self._fail(str(path), result)
            else:
                files.append(result[0])
                self._recent.add(result)
            self._progress(done, len(paths), False)
        return files

    def _files_of(self, imported: ImportedRun) -> list[LoadedFile]:
        return self._stored(
            next(at for at, other in enumerate(self._imported_runs) if other is imported)
        )

    def _load(self, file: FileFingerprint) -> FileRecording:
        if imported := self._owners.get(id(file)):
            return next(found for own, found in self._files_of(imported) if own is file)
        path = Path(file.path)
        loaded = self._recent.take(file.path) or read_file(path, self._reading(path))
        self._recent.add(loaded)
        return loaded[1]

    def _tests(self, new: list[FileFingerprint]) -> list[_TestFiles]:
        if not new:
            return []
        old = [
            placement.part for imported in self._imported_runs for placement in imported.placements
        ]
        known, cell = {file.path for file in old}, self._options.cell
        sequels = not self._options.separate
        tests: list[_TestFiles] = []
        for members in group([*old, *new], self._load, sequels=sequels, settled=len(old)):
            if files := [file for file in members if id(file) not in self._owners]:
                owners = [self._owners[id(file)] for file in members if id(file) in self._owners]
                names = {imported.given.get("cell") for imported in owners} - {None}
                if len(names) > 1 or all(file.path in known for file in files):
                    # Runs that the user set apart stay apart.
                    own = [e for e in owners if any(file.path in e.seen for file in files)]
                    owners = (own or owners)[:1]
                test = _TestFiles(owners, files)
                related = tests if cell or owners else ()
                for other in [t for t in related if cell or set(t.imported_runs) & set(owners)]:
                    tests.remove(other)
                    test = _TestFiles(
                        other.imported_runs + test.imported_runs, other.files + test.files
                    )
                tests.append(test)
        for test in tests:
            test.imported_runs += [
                e for e in self._imported_runs if cell and e.given.get("cell") == cell
            ]
            test.imported_runs = list(dict.fromkeys(test.imported_runs))
        return tests

    def _given(self, test: _TestFiles) -> dict[str, Any]:
        remembered = {
            name: fact for imported in test.imported_runs for name, fact in imported.given.items()
        }
        return remembered | self._options.facts

    def _prepared(self, tests: Sequence[_TestFiles]) -> Iterator[Prepared | Failure]:
        def job(test: _TestFiles) -> Callable[[], Prepared]:
            given, paths = self._given(test), [Path(file.path) for file in test.files]
            cell = self._lab_cell(given.get("cell"))
            settings = replace(
                self._reading(paths[-1]),
                facts=given,
                ratings=cell.ratings if cell else None,
                capacity_ah=given.get("capacity_ah"),
                initial_soc=given.get("initial_soc"),
            )
            sources: list[Path | LoadedFile] = [
                p for e in test.imported_runs for p in self._files_of(e)
            ]
            sources += [self._recent.take(str(path)) or path for path in paths]
            return partial(prepare, sources, settings, not test.imported_runs)

        return self._workers.run(map(job, tests), len(tests))

    def _store_tests(self, tests: Sequence[_TestFiles]) -> None:
        """Short ones share a transaction, as each commit waits for the disk."""
        planned: list[tuple[_TestFiles, Prepared, storing.Change]] = []
        for test, prepared in zip(tests, self._prepared(tests), strict=True):
            if isinstance(prepared, Failure):
                self._fail(test.files[0].path, prepared)
            else:
                planned.append((test, prepared, self._plan(test, prepared)))
            if (
                test is tests[-1]
                or sum(len(change.steps) for *_, change in planned) >= _BATCH_STEPS
                or sum(len(change.chunks) or 1 for *_, change in planned) >= _BATCH_CHUNKS
            ):
                with self._store.transaction():
                    while planned:
                        self._write(*planned.pop(0))

    def _plan(self, test: _TestFiles, prepared: Prepared) -> storing.Change:
        imported, last = test.imported, Path(prepared.placements[-1].part.path)
        run, afresh = (
            (imported.run, self._given(test) != imported.given) if imported else (None, False)
        )
        return storing.plan(self._store, run, prepared, self._is_growing(last), afresh)

    def _write(self, test: _TestFiles, prepared: Prepared, change: storing.Change) -> None:
        """Call it within a transaction."""
        store, imported, given = self._store, test.imported, self._given(test)
        first, run = Path(prepared.placements[0].part.path), imported.run if imported else None
        cell = self._lab_cell(given.get("cell"))
        if imported is None:
            number = store.runs.add(stem(first), first.name, {}, "completed", mode="imported")
            imported = ImportedRun(store.runs.get(number))
        for other in test.imported_runs:
            if other is not imported:
                storing.remove(store, other.run.id)
                imported.seen |= other.seen
                self._rows.pop(other.run.id, None)
                self._notes.append(f"Run {other.run.id} is now part of run {imported.run.id}.")
        if "cell" in given:
            store.runs.update(imported.run.id, cell=given["cell"])
        for method, model in cell.models.items() if cell else ():
            store.runs.add_model(imported.run.id, method, model)
        storing.write(store, imported.run, prepared, change)
        imported.run = store.runs.get(imported.run.id)
        imported.placements, imported.given = prepared.placements, given
        imported.seen |= {file.path: self._signatures[file.path] for file in test.files}
        imported.save(store, storing.latest(prepared, change))
        told = run.metadata.get("notes", ()) if run else ()
        source = f"{first.name}: " if len(prepared.placements) == 1 else ""
        self._notes += [source + note for note in prepared.recording.notes if note not in told]
        stored_rows = {
            placement.part.path: placement.part.rows for placement in imported.placements
        }
        self._notes += [
            f"{Path(file.path).name}: it has become shorter; "
            f"run {imported.run.id} keeps all its rows."
            for file in test.files
            if file.rows < stored_rows.get(file.path, 0) and not change.new_rows
        ]
        self._written |= dict.fromkeys((file.path for file in test.files), imported.run.id)
        changed = change.new_rows or change.new_steps or change.rewrites
        self._report(
            imported, "imported" if run is None else "updated" if changed else "unchanged", change
        )

    def _stop_orphans(self) -> None:
        """A run that follows a file which is gone, or holds another test now, will not go on."""
        for imported in self._imported_runs:
            run, path = imported.run, imported.placements[-1].part.path
            gone = attempt(Path(path).exists) is False
            if run.state == "running" and (gone or self._written.get(path, run.id) != run.id):
                self._store.runs.update(run.id, state="stopped", reason="its file is gone")

    def _report(
        self, imported: ImportedRun, status: str, change: storing.Change | None = None
    ) -> None:
        run = imported.run
        if "cell" in imported.given:
            self._of_named_cells.add(run.id)
        self._rows[run.id] = {
            "run": run.id,
            "cell": run.cell,
            "status": status,
            "format": run.metadata.get("format"),
            "files": len(imported.placements),
            "rows": self._store.samples.count(run.id),
            "steps": self._store.steps.count(run.id),
            "new_rows": change.new_rows if change else 0,
            "new_steps": change.new_steps if change else 0,
        }

    def _analyse(self) -> None:
        """Also finishes what an interrupted import left in the queue."""
        store, lab = self._store, self._lab
        runs = [run for run in store.results.waiting() if run in self._rows]
        # A worker elsewhere would lack what a run takes over from its cell's earlier ones.
        sequels = {run for run in self._of_named_cells & {*runs} if runs_before(store, run)}
        batches = self._batches([run for run in runs if run not in sequels])
        jobs: Iterator[Callable[[], int | dict[int, detached.Rows]]] = (
            partial(detached.analyse, detached.excerpt(store, batch))
            if self._workers.remote or self._workers.size > _MOST_WRITERS
            else partial(drain, lab, batch, second_core=self._workers.has_spare_core)
            for batch in batches
        )
        done = 0
        for batch, result in zip(batches, self._workers.run(jobs, len(batches)), strict=True):
            if isinstance(result, dict):
                detached.merge(store, result)
            done += 0 if isinstance(result, Failure) else len(batch)
            self._progress(done, len(runs), False)
        # One by one, so that a run that kills its worker costs no other.
        left = [run for run in runs if store.results.waiting(run)]
        for done, run in enumerate(left, len(runs) - len(left) + 1):
            job = partial(drain, lab, [run])
            [result] = [attempt(job)] if self._workers.remote else self._workers.run([job], 1)
            if isinstance(result, Failure):
                self._fail(f"run {run}", result)
            self._progress(done, len(runs), False)

    def _batches(self, runs: Sequence[int]) -> list[list[int]]:
        """Short runs go several to a job, as long as that leaves jobs enough to share out."""
        steps = [self._rows[run]["steps"] for run in runs]
        most = min(_BATCH_STEPS, sum(steps) // _FEWEST_BATCHES)
        batches: list[list[int]] = []
        held = math.inf
        for run, count in zip(runs, steps, strict=True):
            if held + count > most:
                batches.append([])
                held = 0
            batches[-1].append(run)
            held += count
        return batches
