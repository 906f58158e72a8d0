"""What the pack supplies share: a voltage target, between a ceiling for each direction."""

import math
from abc import abstractmethod
from collections.abc import Mapping

from ..links import ScpiLink, flag
from ..links.scpi import literal
from ..roles import Drive, Protection
from .checks import is_rest
from .host_timed import HostTimedChannel, lowered_first


class TwoQuadrantChannel(HostTimedChannel):
    _link: ScpiLink

    @abstractmethod
    def _ceilings(self, drive: Drive, charge_a: float, discharge_a: float) -> dict[str, float]:
        """The settings, by command, that allow these magnitudes."""

    def is_on(self) -> bool:
        return self._link.ask("OUTP?", flag)

    def _settings(self, drive: Drive, protection: Protection) -> dict[str, float]:
        if is_rest(drive):
            return self._ceilings(drive, 0.0, 0.0) | {"VOLT": protection.min_voltage_v}
        charge_a, discharge_a = max(drive.current_a, 0.0), max(-drive.current_a, 0.0)
        if drive.mode == "voltage":  # its sign is only the expected direction
            most_a = abs(drive.current_a)
            charge_a = min(most_a, protection.max_charge_a, self.limits.max_charge_a)
            discharge_a = min(most_a, protection.max_discharge_a, self.limits.max_discharge_a)
        return self._ceilings(drive, charge_a, discharge_a) | {"VOLT": drive.voltage_v}

    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        before = self._settings(old, protection) if old else {}
        after = self._settings(new, protection)
        for name in lowered_first(before, after, "VOLT"):
            self._link.set(f"{name} {literal(after[name])}")
        if old is None:
            self._link.set("OUTP ON")
            self._require_running(new)


def watchdog_period_s(protection: Protection, longest_s: int) -> int:
    return min(max(math.ceil(protection.watchdog_s), 1), longest_s)


def named_bits(word: int, names: Mapping[int, str]) -> list[str]:
    return [name for bit, name in names.items() if word >> bit & 1]
