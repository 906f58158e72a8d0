"""Workers on this computer."""

import multiprocessing
import multiprocessing.connection
import os
import queue
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from labctl.core.startup import tune_process
from labctl.pipeline.batch.jobs import DIED, Failure, T, attempt

_ATTEMPTS = 2


class Processes:
    """Each process is a pool of its own, so that its death touches only the job that it had."""

    def __init__(self, count: int) -> None:
        self.size = count
        self._threads = ThreadPoolExecutor(count)
        self._idle: queue.SimpleQueue[ProcessPoolExecutor] = queue.SimpleQueue()
        self._closing, self._open = multiprocessing.Pipe(duplex=False)
        for _ in range(count):
            self._idle.put(self._process())

    def _process(self) -> ProcessPoolExecutor:
        spawn = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(1, spawn, _prepare_worker, (self._closing,))

    def submit(self, job: Callable[[], T]) -> Callable[[], T | Failure]:
        return self.start(job).result

    def start(self, job: Callable[[], T]) -> Future[T | Failure]:
        """It can be cancelled until a process has taken it."""
        return self._threads.submit(self._run, job)

    def _run(self, job: Callable[[], T]) -> T | Failure:
        process = self._idle.get()
        try:
            for _ in range(_ATTEMPTS):
                if self._open.closed:
                    break
                try:
                    return process.submit(attempt, job).result()
                except BrokenProcessPool:
                    process.shutdown()
                    process = self._process()
            return DIED
        finally:
            self._idle.put(process)

    def close(self) -> None:
        self._open.close()
        self._threads.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().shutdown()
        self._closing.close()


def _prepare_worker(closing: Any) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it closes its pipe or is gone.

    `closing` is the pipe's end, whose class is another on Windows.
    """

    def leave() -> None:
        multiprocessing.connection.wait([closing])
        os._exit(0)

    tune_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    threading.Thread(target=leave, daemon=True).start()
