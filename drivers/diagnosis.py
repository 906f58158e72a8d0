"""Tests an instrument by asking it questions only, and says what is wrong in a lab's words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .errors import DriverError, InstrumentError, LinkError, UnreachableError
from .recording import Player
from .roles import Chamber, Cycler, Instrument

_TRIAL_TIMEOUT_S = 0.3
_ALTERNATIVES: dict[str, Sequence[object]] = {
    "terminator": ("lf", "crlf", "cr"),
    "framing": ("tcp", "rtu"),
    "unit_id": (*range(1, 11), 247, 255),
}


@dataclass(frozen=True)
class Diagnosis:
    ok: bool
    identity: str = ""
    reading: str = ""
    problem: str = ""
    remedy: str = ""


def diagnose(instrument: Instrument, outputs: Sequence[str | None] = (None,)) -> Diagnosis:
    """Connect, read and close. `outputs` are those of a cycler's channels that are to be read."""
    try:
        identity = instrument.connect()
    except DriverError as error:
        instrument.close()
        return Diagnosis(False, problem=error.problem, remedy=_remedy(instrument, error))
    try:
        reading, problem = _read(instrument, outputs)
    except DriverError as error:
        return Diagnosis(False, identity, problem=error.problem, remedy=error.remedy)
    finally:
        instrument.close()
    remedy = "Find the cause, then clear it at the instrument." if problem else ""
    return Diagnosis(not problem, identity, reading, problem, remedy)


def _read(instrument: Instrument, outputs: Sequence[str | None]) -> tuple[str, str]:
    """What it reads now, and any alarm. Analysers and scanners cannot read without a change."""
    if isinstance(instrument, Chamber):
        now = instrument.read()
        state = "running" if now.running else "stopped"
        return f"{now.temperature_c:.1f} degC, set to {now.setpoint_c:.1f}, {state}", now.alarm
    readings, trips = [], []
    if isinstance(instrument, Cycler):
        for output in outputs:
            poll = instrument.channel(output).poll()
            name = f"{output}: " if output else ""
            live = (
                f", {poll.live.voltage_v:.4f} V, {poll.live.current_a:.4f} A" if poll.live else ""
            )
            readings.append(f"{name}{poll.state}{live}")
            if poll.state == "tripped":
                trips.append(name + poll.detail)
    return "; ".join(readings), "; ".join(trips)


def _remedy(instrument: Instrument, error: DriverError) -> str:
    if isinstance(error, UnreachableError) or isinstance(instrument.tape, Player):
        return error.remedy
    for option, value in _alternatives(instrument, error):
        if identity := _answers_with(instrument, option, value):
            if value == getattr(instrument.options, option):
                return "It answered a second attempt. Check the cable, or raise timeout_s."
            return f"Set {option}: {value}. With that, it answers as {identity!r}."
    return error.remedy


def _alternatives(instrument: Instrument, error: DriverError) -> Iterator[tuple[str, object]]:
    """First no change at all, so that a passing fault is not blamed on an option."""
    yield "timeout_s", instrument.options.timeout_s
    for option, values in _ALTERNATIVES.items():
        current = getattr(instrument.options, option, None)
        # A gateway answers for a unit that it cannot find, so a refusal may mean a wrong unit.
        suspect = isinstance(error, LinkError) or (
            option == "unit_id" and isinstance(error, InstrumentError)
        )
        if current is not None and suspect:
            yield from ((option, value) for value in values if value != current)


def _answers_with(instrument: Instrument, option: str, value: object) -> str:
    timeout_s = min(instrument.options.timeout_s, _TRIAL_TIMEOUT_S)
    options = instrument.options.model_copy(update={option: value, "timeout_s": timeout_s})
    trial = type(instrument)(instrument.address, options, instrument.clock)
    try:
        return trial.connect()
    except DriverError:
        return ""
    finally:
        trial.close()
