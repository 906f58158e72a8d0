"""Begin the slow parts of a long backlog on a second core, before their steps' turn has come.

This only saves time. What was foreseen wrongly is never asked for, and what was not foreseen, or
failed over there, is worked out where it is needed.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import partial
from importlib import import_module
from typing import cast

from labctl.pipeline.batch.jobs import Failure, T, attempt
from labctl.pipeline.batch.processes import Processes

_MISSING = Failure("It was not foreseen.")


class Foresight:
    """A process, and the jobs that it has been given."""

    def __init__(self) -> None:
        self._pool = Processes(1)
        self._pool.start(partial(_load, "labctl.methods.contract"))  # with NumPy and pydantic
        self._begun: dict[Hashable, tuple[Callable[[], object], Future[object]]] = {}
        self._done: dict[Hashable, object] = {}

    def __len__(self) -> int:
        return len(self._begun) + len(self._done)

    def begin(self, key: Hashable, job: Callable[[], object]) -> None:
        if key not in self._begun:
            self._begun[key] = job, self._pool.start(job)

    def result(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Rather than wait for the other process, this one takes over the jobs that come next."""
        found = self._done.pop(key, _MISSING)
        if key in self._begun and not (future := self._begun.pop(key)[1]).cancel():
            for other, (job, later) in list(self._begun.items()):
                if future.done():
                    break
                if later.cancel():
                    del self._begun[other]
                    self._done[other] = attempt(job)
            found = _MISSING if future.exception() else future.result()
        return work_out() if isinstance(found, Failure) else cast(T, found)

    def close(self) -> None:
        self._pool.close()


def _load(module: str) -> None:
    import_module(module)
