"""What source meters and supplies share: the host times them, and they may restart unnoticed."""

from abc import abstractmethod
from collections.abc import Mapping

from ..roles import CyclerChannel, CyclerLimits, Drive, Poll, Protection
from .checks import check_drive, check_protection


class HostTimedChannel(CyclerChannel):
    """Remembers what it has sent, so that `begin` sends only what differs.

    Whenever the output may have been out of our hands, that memory is dropped, and the next
    `begin` sets the instrument up afresh.
    """

    def __init__(self, limits: CyclerLimits) -> None:
        self._limits = limits
        self._protection: Protection | None = None
        self._prepared = False
        self._running: Drive | None = None

    @abstractmethod
    def _switch_off(self) -> None:
        """Stop the current, and read that back, whatever state the instrument is in."""

    @abstractmethod
    def _prepare(self, protection: Protection) -> None:
        """Make every setting that driving relies on. The output is off."""

    @abstractmethod
    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        """Go from `old`, or from off, to `new`, by no state that is beyond both."""

    @abstractmethod
    def _read(self, running: Drive | None) -> Poll: ...

    def forget(self) -> None:
        self._prepared = False
        self._running = None

    def arm(self, protection: Protection) -> None:
        check_protection(protection, self._limits)
        self._protection = None
        self.off()
        self._prepare(protection)
        self._protection, self._prepared = protection, True

    def begin(self, drive: Drive) -> None:
        protection = check_drive(drive, self._limits, self._protection)
        if not self._prepared:
            self.off()
            self._prepare(protection)
        old = self._running
        self.forget()  # until the change is known to have been made
        self._drive(old, drive, protection)
        self._prepared, self._running = True, drive

    def poll(self) -> Poll:
        poll = self._read(self._running)
        if poll.state != "running" and self._running is not None:
            self.forget()
        return poll

    def off(self) -> None:
        self.forget()
        self._switch_off()


def lowered_first(old: Mapping[str, float], new: Mapping[str, float], level: str) -> list[str]:
    """The names of the settings that change: falling ceilings, then `level`, then rising ones.

    In that order the old level never meets a higher ceiling, nor the new level a higher one than
    its own.
    """
    changed = [name for name in new if new[name] != old.get(name)]
    falling = [n for n in changed if n != level and abs(new[n]) < abs(old.get(n, float("inf")))]
    rising = [n for n in changed if n != level and n not in falling]
    return [*falling, *([level] if level in changed else []), *rising]
