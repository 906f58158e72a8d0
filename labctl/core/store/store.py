"""Opening, upgrading, transactions and backup."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from labctl.core.errors import InputError, LabError
from labctl.core.locks import ProcessLock
from labctl.core.store.events import Commands, Events, Instruments
from labctl.core.store.expectations import Expectations
from labctl.core.store.results import Results
from labctl.core.store.runs import Runs
from labctl.core.store.steps import Steps

if TYPE_CHECKING:
    from labctl.core.recording import Recording
    from labctl.core.store.samples import Samples
    from labctl.core.store.spectra import Spectra

DATABASE = "labctl.db"
FORMAT = 2  # the number of the last migration
_HELD_BACK = (("runs", "INSERT"), ("programs", "INSERT"), ("steps", "DELETE"))


class _OlderWriter(Exception):
    pass


class Store:
    """One connection, for one thread at a time. Group writes with `transaction`."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self.connection = connection
        self.held_back = ""  # why the database was left in an older format, if it was
        self.runs = Runs(connection)
        self.steps = Steps(connection)
        self.results = Results(connection)
        self.expectations = Expectations(connection)
        self.events = Events(connection)
        self.commands = Commands(connection)
        self.instruments = Instruments(connection)

    @classmethod
    def open(cls, lab: Path, *, create: bool = False, patience_s: float = 30.0) -> Self:
        """Open the database of a lab folder. Only `create` makes one where there is no lab."""
        path = lab / DATABASE
        if create:
            lab.mkdir(parents=True, exist_ok=True)
        elif not path.exists() and not (lab / "lab.yaml").exists():
            raise InputError(
                f"{lab.resolve()} is not a lab folder. Name one with --lab DIR, "
                "or make one with `labctl init DIR`."
            )
        try:
            connection = sqlite3.connect(
                path, timeout=patience_s, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise explain(path, error) from error
        store = cls(path, connection)
        try:
            store._prepare()
        except BaseException as error:
            store.close()
            if isinstance(error, sqlite3.Error):
                raise explain(path, error) from error
            raise
        return store

    def _prepare(self) -> None:
        self.connection.execute("PRAGMA foreign_keys = ON")
        self.connection.execute("PRAGMA journal_size_limit = 16000000")
        found = self.connection.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise InputError(
                f"{self.path} was written by a newer labctl (format {found}, and this one reads "
                f"up to {FORMAT}). Upgrade labctl."
            )
        if found < FORMAT:
            try:
                self._upgrade(is_new=not found)
            except _OlderWriter as older:
                self._hold_back(str(older))

    def _upgrade(self, is_new: bool) -> None:
        if not is_new:
            self._require_no_older_writer()
        from labctl.core.store.migrations import create, migrate

        self.connection.execute("PRAGMA journal_mode = WAL")
        with self.transaction():
            if self.connection.execute("PRAGMA user_version").fetchone()[0] == FORMAT:
                return  # another process was quicker
            has_tables = self.connection.execute("SELECT 1 FROM sqlite_master").fetchone()
            (migrate if has_tables else create)(self.connection)
            for run in self.runs.all():
                self.steps.count_cycles(run.id)
            self.connection.execute(f"PRAGMA user_version = {FORMAT}")
            if not is_new:
                self._require_no_older_writer()  # one may have started meanwhile

    def _require_no_older_writer(self) -> None:
        """Whoever holds a lock on a database of an older format is an older labctl."""
        for role in ("controller", "import"):
            owner = ProcessLock(self.path.parent, role).owner()
            if owner and owner.get("pid") != os.getpid():
                raise _OlderWriter(f"{role} (process {owner.get('pid')})")

    def _hold_back(self, older: str) -> None:
        """Runs can still be read, steered and switched off. What it would misread is refused."""
        self.steps.has_cycle_table = False
        self.held_back = (
            f"{self.path} is in use by an older labctl's {older}, so it cannot be upgraded yet. "
            "End that with Ctrl-C, and start it again with this labctl: its runs will go on."
        )
        for table, change in _HELD_BACK:
            self.connection.execute(
                f"CREATE TEMP TRIGGER held_back_{table}_{change} BEFORE {change} ON main.{table} "
                "BEGIN SELECT RAISE(ABORT, 'held back'); END"
            )

    def require_current(self) -> None:
        if self.held_back:
            raise LabError(self.held_back)

    # These two need NumPy, which `status` should not wait for.
    @cached_property
    def samples(self) -> "Samples":
        from labctl.core.store.samples import Samples

        return Samples(self.connection)

    @cached_property
    def spectra(self) -> "Spectra":
        from labctl.core.store.spectra import Spectra

        return Spectra(self.connection)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's writes, or none."""
        if self.connection.in_transaction:
            yield
            return
        self.connection.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.connection.commit()
        except BaseException:
            self.connection.rollback()
            raise

    def recording(self, run: int) -> "Recording":
        from labctl.core.recording import Recording
        from labctl.protocols.ratings import CellRatings

        found = self.runs.get(run)
        trace = self.samples.trace(run)
        return Recording(
            name=f"run {run} ({found.cell})",
            format="run",
            trace=trace if len(trace) else None,
            spectra=list(self.spectra.of(run).values()),
            capacity_ah=found.ratings.get("capacity_ah"),
            # Virtual time has no place on the calendar.
            started_unix_s=None if found.mode == "virtual" else found.started_unix_s,
            simulated=found.simulated,
            metadata={
                "cell": found.cell,
                "protocol": found.protocol,
                "series": str(found.ratings.get("series", 1)),
            },
            cell=CellRatings(**found.ratings),
            steps=self.steps.of(run),
        )

    def backup(self, target: Path) -> None:
        """Copy one consistent moment of the database, while others go on writing."""
        with closing(sqlite3.connect(target)) as copy:
            self.connection.backup(copy)
            verdict = copy.execute("PRAGMA quick_check").fetchone()[0]
        if verdict != "ok":
            raise LabError(f"{target}: the copy is damaged ({verdict}). Check both disks.")

    def close(self) -> None:
        self.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if self.held_back and isinstance(error, sqlite3.DatabaseError) and not _is_busy(error):
            raise LabError(self.held_back) from error
        if error is not None and is_storage_fault(error):
            raise explain(self.path, error) from error


def is_storage_fault(error: BaseException) -> bool:
    """Locked, full or damaged, as opposed to a fault in what was asked of it."""
    return isinstance(error, sqlite3.OperationalError) or type(error) is sqlite3.DatabaseError


def _is_busy(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))


def explain(path: Path, error: BaseException) -> LabError:
    if _is_busy(error):
        return LabError(f"{path} is locked. Close the program that is editing it.")
    if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
        return InputError(f"{path} is damaged, or not a labctl database. Restore a backup.")
    return LabError(f"{path}: {error}. Check that its disk has room and can be written to.")
