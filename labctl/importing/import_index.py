"""What a lab has imported, and from where. An imported run's position is its place in its files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from labctl.core.store import Run, Store
from labctl.files.reading import FileRecording
from labctl.files.stitching.fingerprints import FileFingerprint, LoadedFile
from labctl.files.stitching.joining import Placement
from labctl.importing.preparing import VENDOR_CYCLE


@dataclass(eq=False)
class ImportedRun:
    run: Run
    placements: Sequence[Placement] = ()
    seen: dict[str, str] = field(default_factory=dict)  # each file's signature when last read
    given: dict[str, Any] = field(default_factory=dict)  # capacity_ah, initial_soc and cell

    def save(self, store: Store, latest: Mapping[str, Any]) -> None:
        position = {
            "placements": [vars(p) | {"part": _fields(p.part)} for p in self.placements],
            "seen": self.seen,
            "given": self.given,
        }
        store.runs.save_progress(self.run.id, json.dumps(latest), json.dumps(position))

    def loaded_files(self, store: Store) -> list[LoadedFile]:
        """Each file's rows as it gave them, though it may be gone."""
        whole, loaded_files = store.recording(self.run.id), []
        steps = store.steps.of(self.run.id)
        counted = len(self.placements) == 1 and self.run.metadata.get("counted_steps")
        for placement in self.placements:
            file, trace, own = placement.part, None, None
            if whole.trace is not None and file.rows:
                trace = whole.trace[placement.start : placement.stop]
                assert trace.step is not None and trace.cycle is not None
                own = trace.cycle.copy()
                for step in (step for step in steps if VENDOR_CYCLE in step.variables):
                    rows = np.searchsorted(trace.step, [step.number, step.number + 1])
                    own[slice(*rows)] = step.variables[VENDOR_CYCLE]
                trace = replace(
                    trace,
                    time_s=np.round(trace.time_s - placement.offset_s, 6),
                    step=trace.step if file.has_steps else None,
                    cycle=trace.cycle if file.has_cycles else None,
                )
            recording = FileRecording(
                PurePath(file.path).name,
                file.kind.partition(":")[0],
                trace,
                whole.spectra[placement.first_spectrum :][: placement.spectra],
                placement.capacity_ah,
                file.zero_unix_s,
                simulated=whole.simulated,
                notes=placement.notes,
                cell=whole.cell,
                steps=steps if counted else (),
                vendor_cycle=own if file.has_cycles else None,
            )
            loaded_files.append((file, recording))
        return loaded_files


def _fields(file: FileFingerprint) -> dict[str, Any]:
    """Unlike `asdict`, it does not copy each of the hashes."""
    return {each.name: getattr(file, each.name) for each in fields(file)}


def imported_runs(store: Store) -> list[ImportedRun]:
    found = []
    for run in store.runs.all():
        position = store.runs.position(run.id) if run.mode == "imported" else None
        if position:
            placements = [
                Placement(**{**saved, "part": FileFingerprint(**saved["part"])})
                for saved in position["placements"]
            ]
            found.append(ImportedRun(run, placements, position["seen"], position["given"]))
    return found
