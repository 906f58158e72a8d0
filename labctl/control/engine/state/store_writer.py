"""Write to the database from a thread of its own, so that control never waits for the disk."""

import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from labctl.core.store import Store
from labctl.core.store.samples import SampleRow
from labctl.core.store.store import explain, is_storage_fault

Write = Callable[[Store], object]

_INTERVAL_WALL_S = 0.2
_LOCKED_WALL_S = 5.0  # others' transactions are over well before this
_LEAST_FREE_BYTES = 50_000_000  # runs pause while there is still room to say so
_MOST_BACKLOG = 10_000
_BUSY_PAGES = 3900  # of 4 kB: just within the size to which the store cuts back its log


@dataclass(slots=True)
class Routine:
    """What every reading leaves to write. Those of many runs are written in a few statements."""

    rows: Sequence[SampleRow] = ()
    progress: Sequence[tuple[int, str, str]] = ()  # each a run, its latest reading and its position

    def __call__(self, store: Store) -> None:
        store.samples.add_rows(self.rows)
        store.runs.save_all_progress(self.progress)


def _merged(writes: Iterable[Write]) -> Iterator[Write]:
    rows: list[SampleRow] = []
    progress: list[tuple[int, str, str]] = []
    for write in writes:
        if isinstance(write, Routine):
            rows += write.rows
            progress += write.progress
        else:
            yield from (Routine(rows, progress), write)
            rows, progress = [], []
    yield Routine(rows, progress)


class Writer(Protocol):
    def write(self, *writes: Write, urgent: bool = False) -> None: ...

    def when_convenient(self, chore: Write) -> None: ...


class DirectWriter:
    """For a command that acts in the controller's place, and can wait for the disk."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def write(self, *writes: Write, urgent: bool = False) -> None:
        with self._store.transaction():
            for write in writes:
                write(self._store)

    def when_convenient(self, chore: Write) -> None:
        self.write(chore)


class _Marker:
    def __init__(self) -> None:
        self.is_committed = threading.Event()

    def __call__(self, store: Store) -> None:
        pass


class StoreWriter:
    """Writes are committed in order, and kept in memory for as long as they cannot be."""

    def __init__(self, lab: Path, durable: bool) -> None:
        self.trouble = ""  # why nothing more should be measured
        self.on_rejected: Callable[[Exception], None] = lambda error: None
        self._lab = lab
        self._store = Store.open(lab, patience_s=0.5)
        self._store.connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        # Every run changes a page or two with each reading, and the same ones again and again.
        self._store.connection.execute(f"PRAGMA cache_size = {_BUSY_PAGES}")
        self._store.connection.execute(f"PRAGMA wal_autocheckpoint = {_BUSY_PAGES}")
        self._pending: deque[Write] = deque()
        self._chores: deque[Write] = deque()
        self._urgent = threading.Event()
        self._committed = threading.Condition()
        self._committing = threading.Lock()
        self._closing = False
        self._failing_since: float | None = None
        self._thread = threading.Thread(target=self._keep_writing, name="store", daemon=True)
        self._thread.start()

    def write(self, *writes: Write, urgent: bool = False) -> None:
        """These are committed together."""
        self._pending.extend(writes)
        if urgent:
            self._urgent.set()

    def write_if_well(self, write: Write) -> None:
        """For what is soon out of date, and not worth keeping in memory."""
        if not self.trouble:
            self.write(write)

    def when_convenient(self, chore: Write) -> None:
        """For work that can wait, and that should not all fall into one commit."""
        self._chores.append(chore)

    def give_way(self, patience_s: float) -> None:
        """For a loop that never sleeps, as in virtual time: wait for a commit that is under way.

        SQLite lets go of the interpreter at every row, and would wait 5 ms to get it back.
        """
        if self._committing.locked() and self._committing.acquire(timeout=patience_s):
            self._committing.release()
        if len(self._pending) > _MOST_BACKLOG:
            self.flush(patience_s)

    def flush(self, patience_s: float = 30.0) -> bool:
        """Block until all that was written is committed. False if it could not be in time."""
        self._urgent.set()
        with self._committed:
            return self._committed.wait_for(lambda: not self._pending, patience_s)

    def commit(self, patience_s: float) -> bool:
        """As `flush`, but it does not wait for what others write meanwhile."""
        marker = _Marker()
        self._pending.append(marker)
        self._urgent.set()
        return marker.is_committed.wait(patience_s)

    def close(self, patience_s: float = 30.0) -> bool:
        saved = self.flush(patience_s)
        self._closing = True
        self._urgent.set()
        self._thread.join()
        self._store.close()
        return saved

    def _keep_writing(self) -> None:
        while not self._closing:
            self._urgent.wait(_INTERVAL_WALL_S)
            self._urgent.clear()
            try:
                with self._committing:
                    self._commit()
                self._failing_since = None
                self.trouble = self._disk_trouble()
            except Exception as error:
                self._failed(error)
                time.sleep(_INTERVAL_WALL_S)

    def _commit(self) -> None:
        for _ in range(min(len(self._chores), 2)):
            self._pending.append(self._chores.popleft())
        batch = list(self._pending.copy())
        rejected = self._commit_all(batch) if batch else []
        for error in rejected:
            self.on_rejected(error)
        with self._committed:
            for _ in batch:
                if isinstance(write := self._pending.popleft(), _Marker):
                    write.is_committed.set()
            self._committed.notify_all()

    def _commit_all(self, batch: list[Write]) -> list[Exception]:
        try:
            with self._store.transaction():
                for write in _merged(batch):
                    write(self._store)
        except Exception as error:
            if is_storage_fault(error):
                raise
            with self._store.transaction():
                return [fault for write in batch if (fault := self._apply(write))]
        return []

    def _apply(self, write: Write) -> Exception | None:
        """A write that can never succeed must not hold back all the others."""
        sql = self._store.connection.execute
        sql("SAVEPOINT one")
        try:
            write(self._store)
        except Exception as error:
            if is_storage_fault(error):
                raise
            sql("ROLLBACK TO one")
            sql("RELEASE one")
            return error
        sql("RELEASE one")
        return None

    def _disk_trouble(self) -> str:
        if shutil.disk_usage(self._lab).free >= _LEAST_FREE_BYTES:
            return ""
        return f"The disk that holds {self._store.path} is nearly full. Make room on it."

    def _failed(self, error: Exception) -> None:
        now = time.perf_counter()
        self._failing_since = self._failing_since or now
        locked = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
        if not locked or now - self._failing_since > _LOCKED_WALL_S:
            self.trouble = str(explain(self._store.path, error))
