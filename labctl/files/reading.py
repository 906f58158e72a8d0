"""Read a file of measurements."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from labctl.analysis.data import Spectrum, Trace
from labctl.errors import InputError
from labctl.recording import Recording

_IMPEDANCE = ("Frequency / Hz", "Real Impedance / ohm", "Imaginary Impedance / ohm")


def read(path: str | Path) -> Recording:
    path = Path(path)
    try:
        if path.suffix == ".parquet":
            frame = pl.read_parquet(path)
        else:
            frame = pl.read_csv(path, infer_schema_length=None)
        if _IMPEDANCE[0] in frame.columns:
            return Recording(path.name, "table", spectra=_spectra(frame))
        return Recording(path.name, "bdf", _trace(frame))
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}") from None


def _spectra(frame: pl.DataFrame) -> list[Spectrum]:
    names = [name for name in frame.columns if name not in _IMPEDANCE]
    spectra = []
    for part in frame.partition_by(names, maintain_order=True) if names else [frame]:
        labels = {name: part[name][0] for name in names}
        frequency, real, imaginary = (part[name].cast(float).to_numpy() for name in _IMPEDANCE)
        soc = labels["soc_percent"] / 100 if "soc_percent" in labels else None
        spectra.append(
            Spectrum(
                frequency, real + 1j * imaginary, soc, labels.get("temperature_c"), None, labels
            )
        )
    return spectra


def _trace(frame: pl.DataFrame) -> Trace:
    def numbers(*names: str) -> np.ndarray:
        return frame.select(names).cast(pl.Float64).to_numpy(writable=True)

    def column(name: str, kind: type = float) -> np.ndarray | None:
        return numbers(name)[:, 0].astype(kind) if name in frame.columns else None

    probes = [n for n in frame.columns if "Temperature" in n and "Ambient" not in n]
    cells = [n for n in frame.columns if re.match(r"Cell \d+ Voltage", n)]
    return Trace(
        np.maximum.accumulate(numbers("Test Time / s")[:, 0]),
        numbers("Current / A")[:, 0],
        numbers("Voltage / V")[:, 0],
        temperature_c=np.fmax.reduce(numbers(*probes), axis=1) if probes else None,
        ambient_c=column("Ambient Temperature / degC"),
        step=column("Step Index / 1", int),
        cycle=column("Cycle Count / 1", int),
        net_charge_ah=column("Net Capacity / Ah"),
        cell_voltages_v=np.ascontiguousarray(numbers(*cells)) if cells else None,
    )
