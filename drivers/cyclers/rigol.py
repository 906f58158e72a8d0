"""A Rigol DP800 supply and a DL3000 load on one cell. At most one of them is ever on."""

import contextlib
from collections.abc import Callable, Iterator

from pydantic import Field

from ..errors import DriverError, LinkError
from ..links import ScpiLink, TextOptions, flag, number, one_of
from ..links.scpi import literal
from ..roles import Clock, CyclerLimits, Drive, Instrument, Poll, Protection, Sample
from .checks import is_rest, past_bound, trip_levels
from .host_timed import HostTimedChannel, SingleOutputCycler, lowered_first

_PORT = 5555
_GUARDS = {"OVP": "overvoltage", "OCP": "overcurrent"}


class RigolOptions(TextOptions):
    load_address: str = Field(min_length=1)
    """The address of the load. `address` is the supply's."""
    supply_channel: int = Field(default=1, ge=1, le=3)
    """The supply's output, from 1 to 3."""
    max_voltage_v: float | None = Field(default=None, gt=0)
    """The supply's rated voltage. The default is a DP832's: 32 V, or 5.3 V on channel 3."""
    max_charge_a: float = Field(default=3.2, gt=0)
    """The supply's rated current."""
    max_discharge_a: float = Field(default=40.0, gt=0)
    """The load's rated current."""
    max_power_w: float = Field(default=200.0, gt=0)
    """The load's rated power."""
    four_wire: bool = True
    """Use the load's sense leads, from which every voltage is read."""
    max_lead_ohm: float = Field(default=0.1, ge=0, le=10)
    """The resistance of the supply's leads above which the contact counts as bad."""
    battery_mode: bool = True
    """Use the load's battery mode, the only one in which it has a cut-off of its own."""


class _LoadLink(ScpiLink):
    def refuse_unasked(self) -> None:
        """Some loads send stray characters after a reply. A whole line is still refused."""
        self.collect()
        if (line := self.take_line()) is not None:
            raise self.fail(f"{line!r} arrived unasked", self.remedy)
        self.discard()


def _direction(drive: Drive | None) -> int:
    if drive is None or is_rest(drive):
        return 0
    return 1 if drive.current_a > 0 else -1


def _supplied_a(reply: str) -> float:
    _, amps, _ = map(number, reply.split(","))
    return amps


def _do_each(*actions: Callable[[], object]) -> None:
    """Trouble with one unit must not keep us from the other."""
    errors = []
    for action in actions:
        try:
            action()
        except DriverError as error:
            errors.append(error)
    if errors:
        raise errors[0]


class _Channel(HostTimedChannel):
    def __init__(
        self,
        pair: Instrument,
        supply: ScpiLink,
        load: ScpiLink,
        options: RigolOptions,
        limits: CyclerLimits,
    ) -> None:
        super().__init__(supply, limits)
        self._pair = pair
        self._supply, self._load, self._options = supply, load, options
        self._output = f"CH{options.supply_channel}"
        self._source = f":SOUR{options.supply_channel}"
        self._load_level = f":SOUR:{'BATT' if options.battery_mode else 'CURR'}:LEV:IMM"
        self._spent = False  # a discharge has met its bound; unloaded, the cell springs back

    def _supply_on(self) -> bool:
        return self._supply.ask(f":OUTP? {self._output}", flag)

    def _load_on(self) -> bool:
        return self._load.ask(":SOUR:INP:STAT?", flag)

    def is_on(self) -> bool:
        return self._supply_on() or self._load_on()

    def _stop_supply(self) -> None:
        self._supply.write(f":OUTP {self._output},OFF")
        self._supply.confirm(f":OUTP? {self._output}", flag, False)

    def _stop_load(self) -> None:
        self._load.write(":SOUR:INP:STAT OFF")
        self._load.confirm(":SOUR:INP:STAT?", flag, False)

    def _switch_off(self) -> None:
        _do_each(self._stop_load, self._stop_supply)

    @contextlib.contextmanager
    def _both_or_neither(self, driving: bool) -> Iterator[None]:
        """With one unit out of reach nothing can be polled, so the other must not run on."""
        try:
            yield
        except LinkError:
            if driving:
                with contextlib.suppress(DriverError):
                    self.off()
            self._supply.close()
            self._load.close()
            raise

    def _prepare(self, protection: Protection) -> None:
        trips, output = trip_levels(protection, self.limits), self._output
        self._supply.clear_errors()
        revised = self._pair.revision > 1
        for each in ("CH1", "CH2") if revised and output != "CH3" else (output,):
            if self._supply.ask(f":OUTP:TRAC? {each}", one_of("ON", "OFF", "NONE")) == "ON":
                self._supply.set(f":OUTP:TRAC {each},OFF")  # else the two share their voltages
        for guard, level in (("OVP", trips.max_voltage_v), ("OCP", trips.max_charge_a)):
            self._supply.set(
                f":OUTP:{guard}:VAL {output},{literal(level)}",
                f":OUTP:{guard} {output},ON",
                f":OUTP:{guard}:CLEAR {output}",  # the other way to clear turns the output on
            )
        floor = literal(trips.min_voltage_v)
        range_a = literal(min(trips.max_discharge_a, self.limits.max_discharge_a))
        self._load.clear_errors()
        self._load.set(
            f":SOUR:SENS {int(self._options.four_wire)}",
            ":SOUR:FUNC CURR",
            f":SOUR:CURR:RANG {range_a}",
            f":SOUR:CURR:VON {floor}",
        )
        if self._options.battery_mode:
            self._load.set(":SOUR:FUNC:MODE BATT", f":SOUR:BATT:VST {floor}", ":SOUR:BATT:VEN 1")
            if revised:  # it has its own range and start voltage, and stops by capacity and time
                self._load.set(f":SOUR:BATT:RANG {range_a}", f":SOUR:BATT:VON {floor}")
                self._load.set(":SOUR:BATT:CEN 0", ":SOUR:BATT:TEN 0")
        else:
            self._load.set(":SOUR:FUNC:MODE FIX")

    def _charge_settings(self, drive: Drive | None) -> dict[str, float]:
        if drive is None or _direction(drive) <= 0:
            return {}
        return {f"{self._source}:CURR": drive.current_a, f"{self._source}:VOLT": drive.voltage_v}

    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        turning = _direction(old) != _direction(new)
        with self._both_or_neither(driving=True):
            if turning and old is not None:
                self._require_running(old)
                self._switch_off()
            self._spent = False
            if _direction(new) > 0:
                before, after = self._charge_settings(old), self._charge_settings(new)
                for name in lowered_first(before, after, f"{self._source}:VOLT"):
                    self._supply.set(f"{name} {literal(after[name])}")
                if turning:
                    self._supply.set(f":OUTP {self._output},ON")
            elif _direction(new) < 0:
                self._load.set(f"{self._load_level} {literal(-new.current_a)}")
                if turning:
                    self._load.set(":SOUR:INP:STAT ON")
            if turning:
                self._require_running(new)

    def _read(self, running: Drive | None) -> Poll:
        with self._both_or_neither(driving=running is not None):
            charging, discharging = self._supply_on(), self._load_on()
            sample = self._sample(running, charging, discharging)
            direction = _direction(running)
            unasked = (charging and direction <= 0) or (discharging and direction >= 0)
            if running is not None and unasked:
                self._switch_off()
                return Poll("tripped", sample, detail="the supply or the load came on unasked")
            if charging or discharging or (running is not None and direction == 0):
                return Poll("running", sample)
            for guard, cause in _GUARDS.items():
                query = f":OUTP:{guard}:QUES? {self._output}"
                if self._supply.ask(query, one_of("YES", "NO")) == "YES":
                    return Poll("tripped", sample, detail=f"tripped on {cause}")
            return Poll("off", sample, detail="the output was switched off, or reached its cut-off")

    def _sample(self, running: Drive | None, charging: bool, discharging: bool) -> Sample:
        voltage_v = self._load.ask(":MEAS:VOLT?", number)
        current_a, bound = 0.0, past_bound(running, voltage_v)
        if charging:
            current_a = self._supply.ask(f":MEAS:ALL? {self._output}", _supplied_a)
            bound |= (
                self._supply.ask(f":OUTP:MODE? {self._output}", one_of("CV", "CC", "UR")) == "CV"
            )
        if discharging:
            current_a -= abs(self._load.ask(":MEAS:CURR?", number))
            if bound:  # the load cannot hold a bound, and its cut-off lies further down
                self._load.set(f"{self._load_level} 0")
            bound = self._spent = self._spent or bound
        return Sample(voltage_v, current_a, bound)


class RigolPair(SingleOutputCycler):
    description = "Rigol DP800 supply with a DL3000 load, as one channel"
    link_description = "VISA: TCP 5555 or USB, to each unit"
    if_host_dies = (
        "charges to the voltage bound, or discharges to the lowest safe voltage; no watchdog"
    )
    revision = 2
    from_memory = ("SYST:ERR?",)
    options_type = RigolOptions
    _link: ScpiLink

    def __init__(self, address: str, options: RigolOptions, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self._link = ScpiLink(self, options, _PORT, unit=f"supply_channel {options.supply_channel}")
        self._load = _LoadLink(self, options, _PORT, address=options.load_address, name="load")
        limits = CyclerLimits(
            modes=frozenset({"rest", "current", "voltage"}),
            max_voltage_v=options.max_voltage_v or (5.3 if options.supply_channel == 3 else 32.0),
            max_charge_a=options.max_charge_a,
            max_discharge_a=options.max_discharge_a,
            max_power_w=options.max_power_w,
            min_period_s=0.25,
            current_resolution_a=0.005,
            holds_on_discharge=False,
            lead_ohm=options.max_lead_ohm,
        )
        self._channel = _Channel(self, self._link, self._load, options, limits)

    @property
    def waits_only_for_sockets(self) -> bool:
        return self._link.is_open_socket and self._load.is_open_socket

    def _connect(self) -> str:
        """A unit that answers stays connected even if the other fails, so `off` can reach it."""
        identities: list[str] = []
        _do_each(
            lambda: identities.append(self._link.identify(r"^RIGOL.*,DP8", "a Rigol DP800")),
            lambda: identities.append(self._load.identify(r"^RIGOL.*,DL3", "a Rigol DL3000")),
        )
        self._channel.is_on()
        return " with ".join(identities)

    def close(self) -> None:
        self._link.close()
        self._load.close()
