"""What carries an instrument's bytes, and what may stand in between to record or replay them."""

import time
from abc import ABC, abstractmethod
from typing import Protocol


class Port(ABC):
    """Moves bytes, and knows nothing of messages. It fails with `OSError`."""

    serial: bool = False  # reopening it does not discard a reply that is on its way
    place: str = ""

    @property
    def is_socket(self) -> bool:
        """Whether, as it was last opened, it waits only through `links.ports.socket_wait`."""
        return False

    @abstractmethod
    def open(self, timeout_s: float) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def send(self, data: bytes, timeout_s: float) -> None: ...

    @abstractmethod
    def receive(self, timeout_s: float) -> bytes:
        """The first bytes to arrive, or none after `timeout_s`. With 0 it does not wait."""

    def now(self) -> float:
        """The monotonic seconds that `receive` waits by."""
        return time.monotonic()


class TrafficLog(Protocol):
    def thread(self, link: str, port: Port) -> Port:
        """The port to use in place of `port`."""

    def disguise(self, request: bytes, recorded_as: bytes) -> None:
        """The next request holds a password, or something that differs from run to run."""
