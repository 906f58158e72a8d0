"""Live progress and events on standard error, from a thread that control never waits for."""

import queue
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from labctl import Lab, LabError
from labctl.cli.output import printable
from labctl.core.table import spoken_duration
from labctl.lab import Listener

_REFRESH_S = 0.5
_MOST_BARS = 20
_MOST_OPEN_RUNS = 200  # looking at more would make the controller's readings late
_STYLES = {"info": "dim", "warning": "yellow", "alarm": "bold red"}


@contextmanager
def live_progress(lab: Lab, lines_every_s: float | None = 10.0) -> Iterator[Listener]:
    """Where there is no terminal for bars, a line for each run is printed now and then."""
    display = _Display(lab, lines_every_s)
    thread = threading.Thread(target=display.keep_showing, name="progress", daemon=True)
    thread.start()
    try:
        yield display.events.put
    finally:
        display.events.put(None)
        thread.join(5.0)


class _Display:
    def __init__(self, lab: Lab, lines_every_s: float | None) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn

        self.events: queue.SimpleQueue[Mapping[str, Any] | None] = queue.SimpleQueue()
        self._lab = lab
        self._lines_every_s = lines_every_s
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            TextColumn("{task.fields[detail]}", markup=False),
            console=self._console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._open_runs = 0
        self._tasks: dict[int, TaskID] = {}
        self._first_seen: dict[int, tuple[float, float]] = {}
        self._shown_at = time.perf_counter()

    def keep_showing(self) -> None:
        with suppress(OSError), self._bars if self._console.is_terminal else nullcontext():
            while True:
                with suppress(queue.Empty):
                    event = self.events.get(timeout=_REFRESH_S)
                    if event is None:
                        return
                    run = f"run {event['run']}: " if event["run"] else ""
                    line = printable(f"{time.strftime('%H:%M:%S')} {run}{event['message']}")
                    self._console.print(line, style=_STYLES[event["severity"]], soft_wrap=True)
                # This shares the controller's process, so it looks less often in a large lab.
                refresh_s = max(_REFRESH_S, self._open_runs / 50)
                every_s = refresh_s if self._console.is_terminal else self._lines_every_s
                every_s = None if self._open_runs > _MOST_OPEN_RUNS else every_s
                if every_s and time.perf_counter() - self._shown_at >= every_s:
                    self._shown_at = time.perf_counter()
                    with suppress(LabError):
                        self._show()

    def _show(self) -> None:
        rows = self._lab.status(open_only=True).records()
        self._open_runs = len(rows)
        if len(rows) > _MOST_OPEN_RUNS:
            self._console.print(
                "With so many runs, follow them by `labctl status` or the dashboard."
            )
            rows = []
        running = {row["run"]: row for row in rows if row["state"] == "running" and row["step"]}
        for run in set(self._tasks) - set(running):
            self._bars.remove_task(self._tasks.pop(run))
        for run, row in list(running.items())[:_MOST_BARS]:
            name, detail = printable(f"run {run} {row['cell']}"), self._detail(row)
            done = (
                None
                if not row["predicted_s"]
                else 1 - (row["remaining_s"] or 0) / row["predicted_s"]
            )
            if not self._console.is_terminal:
                share = "" if done is None else f" {done:.0%},"
                self._console.print(f"{name}:{share} {detail}", soft_wrap=True)
                continue
            if run not in self._tasks:
                self._tasks[run] = self._bars.add_task(
                    name, total=None if done is None else 1, detail=""
                )
            self._bars.update(self._tasks[run], completed=min(done or 0.0, 0.99), detail=detail)
        if self._console.is_terminal:
            self._bars.refresh()

    def _detail(self, row: Mapping[str, Any]) -> str:
        """Simulated time runs faster than the wall's, by a ratio that is measured here."""
        now = time.perf_counter()
        seen_at, seen_s = self._first_seen.setdefault(row["run"], (now, row["time_s"]))
        left_s = row["remaining_s"]
        if row["simulated"] and left_s is not None:
            gone_s = row["time_s"] - seen_s
            left_s = left_s * (now - seen_at) / gone_s if gone_s > 0 else None
        eta = "" if left_s is None else f"ETA {spoken_duration(left_s)}, "
        reading = f"{row['voltage_v']:.3f} V, " if row["voltage_v"] is not None else ""
        return printable(f"{eta}cycle {row['cycle']}, {reading}{row['doing']}")
