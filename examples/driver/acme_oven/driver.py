"""The oven's driver."""

from labctl.drivers import Chamber, ChamberLimits, ChamberReading, Clock, InstrumentError
from labctl.drivers.links import TextLink, TextOptions, flag, number, one_of


class OvenOptions(TextOptions):
    max_temperature_c: float = 80.0


def parse_state(reply: str) -> ChamberReading:
    """A `ValueError` from here closes the link, and reaches the caller as `LinkError`."""
    measured, setpoint, running, alarm = reply.split(",")
    return ChamberReading(
        number(measured), number(setpoint), flag(running), "overheated" if flag(alarm) else ""
    )


class AcmeOven(Chamber):
    description = "Acme oven"
    link_description = "VISA: TCP 4001 or serial"
    if_host_dies = "holds its last set-point"
    options_type = OvenOptions

    def __init__(self, address: str, options: OvenOptions, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self._limits = ChamberLimits(-10.0, options.max_temperature_c)
        self._link = TextLink(self, options, default_port=4001)

    @property
    def limits(self) -> ChamberLimits:
        return self._limits

    def connect(self) -> str:
        self._link.open()
        identity = self._link.ask("ID?", str)
        self.read()  # a second kind of answer shows that the replies are in step
        return identity

    def close(self) -> None:
        self._link.close()

    def read(self) -> ChamberReading:
        return self._link.ask("STATE?", parse_state)

    def set_temperature(self, setpoint_c: float) -> None:
        if not self._limits.min_temperature_c <= setpoint_c <= self._limits.max_temperature_c:
            raise InstrumentError(f"{setpoint_c:g} degC is beyond the oven")
        self._command(f"SET {setpoint_c:.1f}")
        self._command("RUN 1")
        reading = self.read()
        if not reading.running or abs(reading.setpoint_c - setpoint_c) > 0.06:
            raise InstrumentError(f"the oven did not start towards {setpoint_c:g} degC")

    def off(self) -> None:
        self._command("RUN 0")
        if self.read().running:
            raise InstrumentError("the oven is still running")

    def _command(self, command: str) -> None:
        if self._link.ask(command, one_of("OK", "ERR")) == "ERR":
            raise InstrumentError(f"the oven refused {command!r}")
