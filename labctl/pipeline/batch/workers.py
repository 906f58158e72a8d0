"""Decide where jobs run, and hand back their results in order."""

import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Self

from labctl.core.errors import InputError
from labctl.pipeline.batch.cluster import Cluster
from labctl.pipeline.batch.jobs import Failure, T, attempt
from labctl.pipeline.batch.processes import Processes

_WORTH_PROCESSES_S = 4.0  # of work still to do; a process takes a second or two to start
_FIRST_CALL_S = 3.0  # the first job also pays for imports and compilation
_AHEAD = 4  # bundles in flight for each worker
# Handing work over takes some milliseconds, so short jobs go several to a bundle.
_BUNDLE_S, _MOST_IN_A_BUNDLE = 0.15, 12


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _each(jobs: list[Callable[[], T]]) -> tuple[list[T | Failure], float]:
    """The jobs' results, and the seconds that one took on average."""
    began = time.perf_counter()
    return list(map(attempt, jobs)), (time.perf_counter() - began) / len(jobs)


def _in_bundles(
    pool: Processes | Cluster, waiting: Iterator[Callable[[], T]], left: int
) -> Iterator[T | Failure]:
    room, pace_s = _AHEAD * pool.size, _BUNDLE_S
    flying = deque[
        tuple[list[Callable[[], T]], Callable[[], tuple[list[T | Failure], float] | Failure]]
    ]()
    while True:
        while len(flying) < room:
            # The last are small, so that the workers finish together.
            size = min(int(_BUNDLE_S / max(pace_s, 1e-6)), _MOST_IN_A_BUNDLE, left // room)
            if not (jobs := list(itertools.islice(waiting, max(size, 1)))):
                break
            flying.append((jobs, pool.submit(partial(_each, jobs))))
            left -= len(jobs)
        if not flying:
            return
        jobs, answer = flying.popleft()
        if not isinstance(found := answer(), Failure):
            results, pace_s = found
            yield from results
        elif len(jobs) == 1:
            yield found
        else:  # one of them kills its worker, which must cost no other its result
            yield from (alone() for alone in [pool.submit(job) for job in jobs])


class Workers:
    """`count` processes, the cluster at `scheduler`, or by default as many cores as pay off.

    Processes are spawned, so a script needs the usual `if __name__ == "__main__":` guard.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        stated = os.environ.get("LABCTL_WORKERS", "").strip()
        if count is None and stated:
            count = int(stated) if stated.isdecimal() else 0
        if count is not None and count < 1:
            raise InputError("The number of workers (LABCTL_WORKERS) must be 1 or more.")
        self._count = count
        self._pool: Processes | Cluster | None = Cluster(scheduler) if scheduler else None
        self.remote = scheduler is not None  # such workers cannot open the lab's database

    @property
    def started(self) -> bool:
        return self._pool is not None

    @property
    def size(self) -> int:
        """How many jobs run at once, so far."""
        return self._pool.size if self._pool else 1

    @property
    def has_spare_core(self) -> bool:
        """Whether jobs run in this process so far, and may start another to help them."""
        return self._pool is None and (self._count or local_cores()) > 1

    def run(self, jobs: Iterable[Callable[[], T]], count: int) -> Iterator[T | Failure]:
        """Each of the `count` jobs' results. A job is made only when there is room for it."""
        waiting, spent = iter(jobs), list[float]()
        while self._pool is None:
            left = count - len(spent)
            if size := self._processes_for(left, spent):
                self._pool = Processes(size)
            elif job := next(waiting, None):
                began = time.perf_counter()
                result = attempt(job)
                spent.append(time.perf_counter() - began)
                yield result
            else:
                return
        yield from _in_bundles(self._pool, waiting, count - len(spent))

    def _processes_for(self, left: int, spent: list[float]) -> int:
        size = min(self._count or local_cores(), left)
        if size < 2 or self._count:
            return size if size > 1 else 0
        recent = spent[1:][-20:]
        pace = sum(recent) / len(recent) if recent else sum(spent) - _FIRST_CALL_S
        return size if pace * left > _WORTH_PROCESSES_S else 0

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
            self._pool = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()
