"""An analysis process: `python -m labctl.pipeline.worker LAB INDEX COUNT`."""

import os
import sqlite3
import sys
import threading
import time
from pathlib import Path

from labctl.engine.position import Position
from labctl.errors import LabError
from labctl.protocols.ratings import CellRatings
from labctl.store import Store

_IDLE_S = 0.05
_PREVIEW_EVERY_S = 60.0


def _leave_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)  # whatever was not committed is still in the queue


def _work(lab: Path, index: int, count: int) -> None:
    from labctl.pipeline.analyst import Analyst

    with Store.open(lab) as store:
        analyst, previewed_at = Analyst(store), time.perf_counter()
        while True:
            if analyst.work(lambda run: run % count == index):
                continue
            time.sleep(_IDLE_S)
            analyst.forget_runs()
            if time.perf_counter() - previewed_at < _PREVIEW_EVERY_S:
                continue
            for run in store.runs.all(["running"]):
                data = store.runs.position(run.id) if run.id % count == index else None
                position = data and Position.from_data(data, CellRatings(**run.ratings))
                if position and position.step and position.last and run.mode != "virtual":
                    step = position.tally.record(
                        position.step, position.time_s, position.last.voltage_v
                    )
                    analyst.preview(run.id, step)
                    analyst.work(lambda run: run % count == index)
            previewed_at = time.perf_counter()


def main() -> None:
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)
    while True:
        try:
            _work(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
        except (
            LabError,
            sqlite3.OperationalError,
        ):  # the controller reports a full or locked store
            time.sleep(1.0)


if __name__ == "__main__":
    main()
