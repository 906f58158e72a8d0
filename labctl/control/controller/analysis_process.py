"""An analysis process: this module, run with the arguments LAB INDEX COUNT WARM_UP."""

import faulthandler
import os
import sqlite3
import sys
import threading
import time
from pathlib import Path
from typing import BinaryIO

from labctl.control.engine.state.checkpoint import Checkpoint
from labctl.core.children import parent_pipe
from labctl.core.errors import LabError
from labctl.core.records import StepRecord
from labctl.core.startup import tune_process
from labctl.core.store import Run, Store
from labctl.protocols.ratings import CellRatings

_IDLE_S = 0.05
_HUNG_S = 600.0
_PREVIEW_EVERY_S = 60.0


def _leave_with_parent(pipe: BinaryIO) -> None:
    pipe.read()
    os._exit(0)  # whatever was not committed is still in the queue


def _work(lab: Path, index: int, count: int, cold: bool) -> None:
    from labctl.pipeline.analysis_worker import AnalysisWorker
    from labctl.pipeline.warm_up import warm_up

    def mine(run: int) -> bool:
        return run % count == index

    def before_each_step() -> None:
        # An analysis that hangs ends this process, and the controller starts another.
        faulthandler.dump_traceback_later(_HUNG_S, exit=True)

    with Store.open(lab) as store:
        worker, previewed_at = AnalysisWorker(store, on_step=before_each_step), time.perf_counter()
        while True:
            if worker.work(mine):
                continue
            if cold:
                cold = False
                warm_up()
            faulthandler.cancel_dump_traceback_later()
            time.sleep(_IDLE_S)
            worker.forget_runs()
            if time.perf_counter() - previewed_at >= _PREVIEW_EVERY_S:
                for run in store.runs.all(["running"]):
                    if mine(run.id) and (step := _unfinished_step(store, run)):
                        worker.preview(run.id, step)
                        worker.work(mine)
                previewed_at = time.perf_counter()


def _unfinished_step(store: Store, run: Run) -> StepRecord | None:
    """Not in virtual time, where the moment of looking would differ from one try to the next."""
    data = None if run.mode == "virtual" else store.runs.position(run.id)
    checkpoint = data and Checkpoint.from_data(data, CellRatings(**run.ratings))
    if not (checkpoint and checkpoint.step and checkpoint.last):
        return None
    return checkpoint.counters.record(checkpoint.step, checkpoint.time_s, checkpoint.last.voltage_v)


def main() -> None:
    tune_process()
    threading.Thread(target=_leave_with_parent, args=[parent_pipe()], daemon=True).start()
    while True:
        try:
            _work(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "True")
        except (
            LabError,
            sqlite3.OperationalError,
        ):  # the controller reports a full or locked store
            time.sleep(1.0)


if __name__ == "__main__":
    main()
