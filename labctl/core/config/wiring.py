"""Check that the names in `lab.yaml` fit together."""

from collections import Counter
from collections.abc import Iterator, Mapping

from labctl.core.config.schema import ChannelEntry, LabFile
from labctl.core.links import SIMULATED
from labctl.drivers.errors import DriverError
from labctl.drivers.roles import Cycler, Instrument
from labctl.protocols.errors import Problem, suggest
from labctl.protocols.yaml_file import Document


def wiring_problems(
    document: Document[LabFile], instruments: Mapping[str, Instrument]
) -> Iterator[Problem]:
    lab = document.value
    taken: dict[tuple[object, ...], str] = {}

    def claim(what: str, key: tuple[object, ...], *keys: str) -> Iterator[Problem]:
        if key in taken:
            message = f"'{keys[1]}' and '{taken[key]}' both have {what}."
            yield Problem(document.place(*keys), message, "Give each its own.")
        taken[key] = keys[1]

    yield from _address_problems(document, instruments)
    for name in lab.instruments:
        if name in lab.cells:
            message = f"An instrument and a cell are both called '{name}'."
            yield Problem(document.place("cells", name), message, "Rename one.")
    users = Counter(
        named for each in lab.channels.values() for named in (each.cycler, each.analyser)
    )
    for name, channel in lab.channels.items():
        problems = list(_role_problems(document, name, instruments))
        yield from problems
        if problems:
            continue
        cycler = instruments[channel.cycler]
        assert isinstance(cycler, Cycler)
        try:
            cycler.channel(channel.output)
        except DriverError as error:
            yield Problem(document.place("channels", name, "output"), str(error), "")
        what = f"the same output of {channel.cycler}"
        yield from claim(what, ("output", channel.cycler, channel.output), "channels", name)
        for terminal in _scanner_terminals(channel):
            what = f"terminal {terminal} of {channel.scanner}"
            yield from claim(what, ("terminal", channel.scanner, terminal), "channels", name)
        yield from _sharing_problems(document, name, users)
    for name, cell in lab.cells.items():
        if cell.channel is None:
            continue
        place = document.place("cells", name, "channel")
        if cell.channel not in lab.channels:
            message = f"There is no channel '{cell.channel}'."
            yield Problem(place, message, suggest(cell.channel, lab.channels))
            continue
        yield from claim(f"channel {cell.channel}", ("channel", cell.channel), "cells", name)
        taps = len(lab.channels[cell.channel].series_cells)
        if taps and taps != cell.series:
            message = f"'{name}' has {cell.series} cells in series, but its channel scans {taps}."
            yield Problem(place, message, "Correct `series:` or `series_cells:`.")


def _address_problems(
    document: Document[LabFile], instruments: Mapping[str, Instrument]
) -> Iterator[Problem]:
    """Only different units behind one network address, as at a Modbus gateway, may share it."""
    users: dict[str, dict[str, str]] = {}  # at each place, the instrument of each unit
    for name, instrument in instruments.items():
        if document.value.instruments[name].address == SIMULATED:
            continue
        for where, unit in instrument.occupies or [(instrument.address, "")]:
            units = users.setdefault(where, {})
            other = next(
                (user for its, user in units.items() if unit == its or "" in (unit, its)), ""
            )
            if other:
                shared = f"address {where}" + (f" and {unit}" if unit and unit in units else "")
                message = f"'{name}' and '{other}' both have {shared}."
                if other == name:
                    message = f"'{name}' has {shared} twice."
                place = document.place("instruments", name, "address")
                yield Problem(place, message, "Give each its own.")
            units[unit] = name


def _scanner_terminals(channel: ChannelEntry) -> list[str]:
    named = (channel.thermocouple, channel.relay, *channel.series_cells)
    return [terminal for terminal in named if terminal is not None]


def _role_problems(
    document: Document[LabFile], name: str, instruments: Mapping[str, Instrument]
) -> Iterator[Problem]:
    channel = document.value.channels[name]
    for role in ("cycler", "chamber", "analyser", "scanner"):
        named = getattr(channel, role)
        if named is not None and (named not in instruments or instruments[named].role != role):
            fitting = [key for key, instrument in instruments.items() if instrument.role == role]
            remedy = suggest(named, fitting) if fitting else "Add one under `instruments:`."
            place = document.place("channels", name, role)
            yield Problem(place, f"There is no {role} called '{named}'.", remedy)
    if _scanner_terminals(channel) and channel.scanner is None:
        message = f"Channel '{name}' names a scanner's terminals, but no scanner."
        yield Problem(document.place("channels", name), message, "Add `scanner:`.")


def _sharing_problems(
    document: Document[LabFile], name: str, users: Mapping[str | None, int]
) -> Iterator[Problem]:
    """`users` counts the channels of each cycler and analyser."""
    channel = document.value.channels[name]
    if channel.output is None and users[channel.cycler] > 1:
        message = f"Channel '{name}' shares {channel.cycler}, but does not say which output is its."
        yield Problem(document.place("channels", name), message, "Add `output:`.")
    if channel.analyser and users[channel.analyser] > 1 and channel.relay is None:
        message = f"Channel '{name}' shares {channel.analyser} without a relay: that joins cells."
        place = document.place("channels", name, "analyser")
        yield Problem(place, message, "Add `scanner:` and `relay:`.")
