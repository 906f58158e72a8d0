"""Tell people, through apprise. Each receiver has a thread, so a dead one holds up nothing."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from labctl.config.schema import Receiver
from labctl.errors import InputError
from labctl.store.events import Event

_ALSO_TOLD = ("completed", "stopped", "finding")
_RETRY_AFTER_S = (5.0, 60.0, 0.0)
_MOST_WAITING = 200


class Notifier:
    def __init__(
        self, receivers: Sequence[Receiver], lab_name: str, undelivered: Callable[[str], None]
    ) -> None:
        self._lab_name = lab_name
        self._closing = threading.Event()
        self._lines: list[_Line] = []
        for number, receiver in enumerate(receivers, 1):
            try:
                self._lines.append(_Line(number, receiver, self._closing, undelivered))
            except InputError as error:  # no reason to leave interrupted runs unattended
                undelivered(str(error))

    def tell(self, event: Event, subject: str = "") -> None:
        if event.severity == "info" and event.kind not in _ALSO_TOLD:
            return
        title = " ".join(
            filter(None, [f"[{self._lab_name}]", subject, event.kind.replace("_", " ")])
        )
        for line in self._lines:
            if event.severity == "alarm" or not line.only_alarms:
                line.post(title, event)

    def close(self, patience_s: float = 5.0) -> None:
        self._closing.set()
        until = time.perf_counter() + patience_s
        while any(line.waiting.unfinished_tasks for line in self._lines):
            if time.perf_counter() > until:
                break
            time.sleep(0.01)
        for line in self._lines:
            line.stop()


class _Line:
    def __init__(
        self,
        number: int,
        receiver: Receiver,
        closing: threading.Event,
        undelivered: Callable[[str], None],
    ) -> None:
        self.only_alarms = receiver.only == "alarms"
        self.waiting: queue.Queue[tuple[str, Event] | None] = queue.Queue(_MOST_WAITING)
        self._number = number
        self._service = service_for(receiver, number)
        self._closing = closing
        self._undelivered = undelivered
        threading.Thread(target=self._deliver, name=f"notify {number}", daemon=True).start()

    def post(self, title: str, event: Event) -> None:
        with suppress(queue.Full):  # it is in the event log all the same
            self.waiting.put_nowait((title, event))

    def stop(self) -> None:
        with suppress(queue.Full):
            self.waiting.put_nowait(None)

    def _deliver(self) -> None:
        while item := self.waiting.get():
            title, event = item
            for pause_s in _RETRY_AFTER_S:
                if send(self._service, title, event):
                    break
                self._closing.wait(pause_s)
            else:
                self._undelivered(f"Receiver {self._number} did not take: {event.message}")
            self.waiting.task_done()


def service_for(receiver: Receiver, number: int) -> Any:
    """URLs hold passwords, so messages give only a receiver's number."""
    import apprise

    logging.getLogger("apprise").propagate = False
    service = apprise.Apprise()
    if not service.add(os.path.expandvars(receiver.url)):
        raise InputError(
            f"lab.yaml: entry {number} of `notify:` is not an apprise URL. Write it like "
            "json://host/path or mailto://user:password@host, and set any ${VARIABLE} in it."
        )
    return service


def send(service: Any, title: str, event: Event) -> bool:
    kind = {"info": "info", "warning": "warning", "alarm": "failure"}[event.severity]
    try:
        return bool(service.notify(event.message, title, notify_type=kind, body_format="text"))
    except Exception:  # a plug-in's own fault is one more way of not being delivered
        return False
