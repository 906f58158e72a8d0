"""From a test's files to the samples and steps that a live run would have left."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.cycles import (
    CycleSummary,
    Flow,
    Step,
    find_steps,
    integrate,
    summarize,
)
from labctl.analysis.cycles.summary import assumptions
from labctl.analysis.data import Floats, Integers, Spectrum, Trace
from labctl.core.records import StepRecord
from labctl.core.store.cycles import with_totals
from labctl.core.store.samples import Chunk, Samples
from labctl.files.reading import FileRecording, read
from labctl.files.stitching.fingerprints import LoadedFile, fingerprint
from labctl.files.stitching.joining import Placement, join
from labctl.importing.ratings import (
    STAND_IN,
    UNKNOWN,
    first_capacity_ah,
    observed_ratings,
    swing_ah,
)
from labctl.protocols.ratings import CellDescription, CellRatings
from labctl.protocols.units import Quantity

VENDOR_CYCLE = "vendor_cycle"


@dataclass(frozen=True)
class Settings:
    """How to read one test's files, and what is known of its cell."""

    columns: Path | None = None
    ratings: CellRatings | None = None
    capacity_ah: float | None = None
    initial_soc: float | None = None
    growing: bool = False
    facts: Mapping[str, Any] = field(default_factory=dict)  # as `ImportOptions.facts`


@dataclass(frozen=True)
class Prepared:
    recording: FileRecording  # its trace has step numbers, cycles and gaps
    placements: Sequence[Placement]
    ratings: CellRatings
    steps: Sequence[StepRecord]
    spectra: Mapping[int, Spectrum]  # by step
    chunks: Sequence[Chunk] | None = None  # all its samples, if they were packed beforehand


def read_file(path: Path, settings: Settings) -> LoadedFile:
    recording = read(path, settings.columns, growing=settings.growing)
    return fingerprint(recording, str(path)), recording


def prepare(sources: Sequence[Path | LoadedFile], settings: Settings, is_new: bool) -> Prepared:
    """All the samples of a test that `is_new` will be stored, so they are packed here."""
    joined = join([read_file(s, settings) if isinstance(s, Path) else s for s in sources])
    recording = joined.recording
    ratings = settings.ratings or (
        recording.cell if isinstance(recording.cell, CellRatings) else None
    )
    stated_ah = settings.capacity_ah or (ratings.capacity_ah if ratings else recording.capacity_ah)
    known = _stated(recording.cell) | _stated(ratings) | _stated(settings.facts)
    steps: list[StepRecord] = []
    if (trace := recording.trace) is not None:
        flow = integrate(trace)
        anode = replace(recording, cell=CellDescription(**known)).anode
        rated_v = (ratings.min_voltage_v, ratings.max_voltage_v) if ratings else None
        cycles = summarize(trace, flow, anode=anode, rated_v=rated_v)
        known_ah = stated_ah or first_capacity_ah(cycles)
        ratings = ratings or observed_ratings(trace, known_ah or swing_ah(flow))
        notes = [*recording.notes, *assumptions(trace, cycles, "half_cell" in known)]
        known |= {"half_cell": "anode"} if cycles.anode else {}
        if not stated_ah:
            notes.append(
                f"{STAND_IN}, so {Quantity(ratings.capacity_ah, 'charge')}, "
                f"{'as first measured' if known_ah else 'the most that passed one way'}, stands "
                "in for it. Give it with --capacity."
            )
        if recording.steps:
            steps = list(recording.steps)
            trace = replace(trace, gap_before=flow.gap_before)
        else:
            own_cycles = trace.cycle if recording.vendor_cycle is None else recording.vendor_cycle
            trace = _for_the_store(trace, flow, cycles)
            soc = _soc(trace, flow, cycles, known_ah, settings.initial_soc)
            steps = _records(trace, find_steps(trace, flow), cycles, soc, own_cycles)
        recording = replace(recording, trace=trace, notes=notes)
    ratings = (ratings or UNKNOWN).model_copy(update=known)
    if stated_ah:
        ratings = ratings.model_copy(update={"capacity_ah": stated_ah})
    cut_short = ("skipped", "stopped")
    sweeps = [s.number for s in steps if s.kind == "eis" and s.end_reason not in cut_short]
    if len(sweeps) == len(recording.spectra):  # labctl's own export says where each was taken
        spectra = dict(zip(sweeps, recording.spectra, strict=True))
    else:
        last = steps[-1] if steps else None
        spectra = dict(enumerate(recording.spectra, last.number + 1 if last else 1))
        steps += [_sweep_record(number, spectrum, last) for number, spectrum in spectra.items()]
    chunks = Samples.encode(recording.trace) if is_new and recording.trace is not None else None
    return Prepared(recording, joined.placements, ratings, steps, spectra, chunks)


def _stated(source: CellDescription | Mapping[str, Any] | None) -> dict[str, Any]:
    fields = dict(source or {})
    return {name: fields[name] for name in CellDescription.model_fields if fields.get(name)}


def _for_the_store(trace: Trace, flow: Flow, cycles: CycleSummary) -> Trace:
    lengths = np.diff(cycles.step_starts, append=len(trace))
    net_ah, net_wh = trace.net_charge_ah, trace.net_energy_wh
    return replace(
        trace,
        time_s=np.round(trace.time_s, 6),  # short decimals take a fifth of the room
        step=np.repeat(np.arange(1, len(lengths) + 1), lengths),
        cycle=np.repeat(cycles.cycle, cycles.stop - cycles.start),
        net_charge_ah=None if net_ah is None else np.round(net_ah, 12),
        net_energy_wh=None if net_wh is None else np.round(net_wh, 12),
        gap_before=flow.gap_before,
    )


def _soc(
    trace: Trace, flow: Flow, cycles: CycleSummary, capacity_ah: float | None, first: float | None
) -> Floats:
    """Each row's SOC, counted from the nearest point where the cell was full or empty, or NaN."""
    net, halves = flow.net_charge_ah, cycles.halves
    anchors: dict[int, tuple[float, float]] = {}  # row: SOC, and the capacity to count with
    for start, stop, moved in zip(
        *(column[cycles.full].tolist() for column in (halves.start, halves.stop, halves.charge_ah)),
        strict=True,
    ):
        before = start if flow.gap_before[start] else max(start - 1, 0)
        anchors[before] = float(moved < 0), abs(moved)
        anchors[stop - 1] = float(moved > 0), abs(moved)
    if first is not None and capacity_ah:
        anchors = (
            {0: (first, capacity_ah)} if len(anchors) <= 2 else anchors | {0: (first, capacity_ah)}
        )
    soc = np.full(len(trace), np.nan)
    if not anchors:
        return soc
    rows = np.array(sorted(anchors))
    levels, sizes = np.array([anchors[row] for row in rows.tolist()]).T
    # A count holds over a gap only if the cell rested through it.
    jumps = np.abs(np.diff(trace.voltage_v, prepend=np.nan)) > 0.02 * np.abs(trace.voltage_v)
    stretch = np.cumsum(flow.gap_before & jumps)
    latest = np.searchsorted(rows, np.arange(len(trace)), "right") - 1
    for anchor in (np.minimum(latest + 1, len(rows) - 1), np.maximum(latest, 0)):
        counted = levels[anchor] + (net - net[rows[anchor]]) / sizes[anchor]
        soc = np.where(stretch == stretch[rows[anchor]], counted, soc)
    return np.where(np.abs(soc - 0.5) < 0.7, np.clip(soc, 0, 1), np.nan)


def _records(
    trace: Trace, steps: Sequence[Step], cycles: CycleSummary, soc: Floats, own: Integers | None
) -> list[StepRecord]:
    """`own` is each row's cycle as the file numbers it."""
    records = []
    for step, totals in zip(steps, cycles.steps, strict=True):
        joined_on = step.start and step.started_s < trace.time_s[step.start] - 1e-9
        renumbered = own is not None and own[step.start] != totals.cycle
        setpoint, text = _described(step)
        record = StepRecord(
            totals.number,
            totals.cycle,
            step.kind,
            totals.started_s,
            totals.ended_s,
            setpoint=setpoint,
            start_soc=_known(soc[step.start - bool(joined_on)]),
            end_soc=_known(soc[step.stop - 1]),
            text=text,
            interrupted=step.interrupted,
            variables={VENDOR_CYCLE: int(own[step.start])}
            if own is not None and renumbered
            else {},
        )
        records.append(with_totals(record, totals))
    return records


def _known(value: float) -> float | None:
    return round(float(value), 6) if math.isfinite(value) else None


def _described(step: Step) -> tuple[float | None, str]:
    """The nearest set-point, and the step as a person would say it."""
    if step.kind == "rest":
        return 0.0, "Rest"
    verb = "Charge" if step.current_a > 0 else "Discharge"
    amps = str(Quantity(float(f"{abs(step.current_a):.3g}"), "current"))
    volts = f"{step.end_voltage_v:.4g} V"
    watts = 3600 * (step.charge_wh - step.discharge_wh) / (step.duration_s or np.inf)
    return {
        "current": (step.current_a, f"{verb} at {amps} to {volts}"),
        "cccv": (step.current_a, f"{verb} at {amps}, then hold at {volts}"),
        "voltage": (step.end_voltage_v, f"Hold at {volts}"),
        "power": (watts, f"{verb} at {abs(watts):.3g} W to {volts}"),
    }.get(step.kind, (None, "Current profile"))


def _sweep_record(number: int, spectrum: Spectrum, last: StepRecord | None) -> StepRecord:
    cycle = spectrum.labels.get("cycle", spectrum.labels.get("cycle_number"))
    time_s = last.ended_s if last else 0.0
    return StepRecord(
        number=number,
        cycle=last.cycle if last else cycle if isinstance(cycle, int) and abs(cycle) < 2**31 else 1,
        kind="eis",
        started_s=time_s,
        ended_s=time_s,
        start_soc=spectrum.soc,
        end_soc=spectrum.soc,
        temperature_c=spectrum.temperature_c,
        text="Impedance sweep",
        end_reason="finished",
    )
