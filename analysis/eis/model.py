"""A saved calibration: a cell type's circuit over SOC and temperature, and SOC from a spectrum."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..data import Floats
from ..errors import AnalysisError
from ..saved import Part, SavedModel
from .circuit import parse_circuit
from .cubic import Cubic, SocEstimate
from .fit import Fit
from .nodes import ARC, lay_out
from .regression import Regression

SocMethod = Literal["regression", "tau", "rct"]
CUBIC_VALUES: Mapping[SocMethod, str] = {"tau": "tau_s", "rct": "rct_ohm"}

_FOREIGN_RESISTANCE = 2.5  # times beyond all of the calibration's
_NOVEL = 5.0  # in units of the calibration's scatter
_TEMPERATURE_MARGIN_C = 5.0


class CircuitPoint(Part):
    """The typical circuit at one SOC and temperature."""

    soc: float
    temperature_c: float | None
    parameters: dict[str, float]
    spectra: int


class Sample(Part):
    """What the regression keeps of one calibration spectrum."""

    cell: str
    soc: float = Field(ge=0, le=1)
    temperature_c: float | None
    values: dict[str, float]  # parameters and time constants
    reactance_ohm: tuple[float, ...]  # measured -Im Z at the model's `frequencies_hz`


class CubicAt(Part):
    method: Literal["tau", "rct"]
    temperature_c: float | None
    cubic: Cubic


class CrossValidation(Part):
    """Mean absolute errors of SOC, as fractions, on spectra left out of the calibration."""

    left_out: Literal["cell", "soc"]
    mean_error: dict[SocMethod, float]
    guess_error: float  # of always answering the median SOC


class EisModel(SavedModel):
    KIND = "eis"

    circuit: str
    method: SocMethod
    cross_validations: tuple[CrossValidation, ...]  # the first is the most telling
    cubics: tuple[CubicAt, ...]
    points: tuple[CircuitPoint, ...]
    blur: float = Field(gt=0)  # the regression's setting
    frequencies_hz: tuple[float, ...]  # at which the regression also reads the measured reactance
    samples: tuple[Sample, ...] = Field(min_length=2)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        try:
            names = lay_out(parse_circuit(self.circuit)).cell_values
        except AnalysisError as error:
            raise ValueError(str(error)) from None
        for sample in self.samples:
            whole = len(sample.reactance_ohm) == len(self.frequencies_hz)
            if not whole or any(sample.values.get(name, 0) <= 0 for name in names):
                raise ValueError("a sample lacks a value")
        if any(frequency <= 0 for frequency in self.frequencies_hz):
            raise ValueError("a frequency is not above zero")
        return self

    def mean_error(self, method: SocMethod | None = None) -> float | None:
        """Cross-validated, as a fraction. None where there were too few spectra to tell."""
        checks = self.cross_validations
        return checks[0].mean_error.get(method or self.method) if checks else None

    def cubic(self, method: SocMethod, temperature_c: float | None = None) -> CubicAt:
        """The one fitted nearest to this temperature, or to 25 degC."""
        cubics = [entry for entry in self.cubics if entry.method == method]
        if not cubics:
            raise AnalysisError(
                f"This calibration has no cubic in {method}. That needs a circuit with an Rct arc, "
                "and spectra at four or more states of charge at one temperature."
            )
        return min(cubics, key=lambda at: abs(_or_room(at.temperature_c) - _or_room(temperature_c)))

    def estimate(
        self,
        fits: Sequence[Fit],
        method: SocMethod | None = None,
        *,
        previous: Mapping[str, float] | None = None,
        direction: int = 0,
    ) -> list[SocEstimate]:
        """The SOC of each fit. A spectrum's own SOC is never read.

        The cubic's slope rule takes the fits to be one cell's, in the order measured. It can use
        the values of the `previous` fit, and the `direction` of SOC: 1 up and -1 down.
        """
        method = method or self.method
        for fit in fits:
            if fit.circuit != parse_circuit(self.circuit):
                raise AnalysisError(f"Fit the calibration's circuit, {self.circuit}, to use it.")
        found = {
            i: SocEstimate(None, note=why) for i, why in enumerate(self._refusals(fits)) if why
        }
        usable = {i: fit for i, fit in enumerate(fits) if i not in found}
        temperatures = {i: fit.spectrum.temperature_c for i, fit in usable.items()}
        if method == "regression":
            found |= self._regress(usable)
        else:
            groups: dict[CubicAt, list[int]] = defaultdict(list)
            for i in usable:
                groups[self.cubic(method, temperatures[i])].append(i)
            for at, rows in groups.items():
                name = CUBIC_VALUES[method]
                values, before = [usable[i].values[name] for i in rows], (previous or {}).get(name)
                estimates = at.cubic.invert_series(values, before, direction)
                found.update(zip(rows, estimates, strict=True))
        for i in usable:
            notes = (found[i].note, self._temperature_doubt(temperatures[i]))
            found[i] = replace(found[i], note="; ".join(filter(None, notes)))
        return [found[i] for i in range(len(fits))]

    def _refusals(self, fits: Sequence[Fit]) -> list[str]:
        known = [_resistance(sample.values) for sample in self.samples]
        low, high = min(known) / _FOREIGN_RESISTANCE, max(known) * _FOREIGN_RESISTANCE
        foreign = "its resistance is far from the calibration's: another cell type or temperature?"
        return [
            "the fit is poor"
            if fit.verdict == "poor"
            else ("" if low <= _resistance(fit.values) <= high else foreign)
            for fit in fits
        ]

    def _regress(self, fits: Mapping[int, Fit]) -> dict[int, SocEstimate]:
        readings = {i: reactance(fit, self.frequencies_hz) for i, fit in fits.items()}
        # A shorter sweep than the calibration's is compared on the frequencies that it has.
        groups: dict[tuple[bool, ...], list[int]] = defaultdict(list)
        for i, reading in readings.items():
            groups[tuple(np.isfinite(reading))].append(i)
        found = {}
        for covered, rows in groups.items():
            known = feature_table(self.circuit, [s.values for s in self.samples])
            asked = feature_table(self.circuit, [fits[i].values for i in rows])
            has = np.array(covered, dtype=np.bool_)
            known = np.hstack([known, np.array([s.reactance_ohm for s in self.samples])[:, has]])
            asked = np.hstack([asked, np.array([readings[i] for i in rows])[:, has]])
            regression = Regression(
                known,
                np.array([sample.soc for sample in self.samples]),
                np.array([sample.temperature_c for sample in self.samples], dtype=np.float64),
                self.blur,
            )
            warmth = np.array([fits[i].spectrum.temperature_c for i in rows], dtype=np.float64)
            answer = regression.predict(asked, warmth)
            for place, i in enumerate(rows):
                novel = answer.novelty[place] > _NOVEL
                found[i] = SocEstimate(
                    float(answer.soc[place]),
                    float(answer.uncertainty[place]),
                    "the spectrum is unlike any in the calibration" if novel else "",
                )
        return found

    def _temperature_doubt(self, temperature_c: float | None) -> str:
        known = [s.temperature_c for s in self.samples if s.temperature_c is not None]
        if not known:
            return ""
        low, high = min(known), max(known)
        if temperature_c is None:
            return "its temperature is unknown" if high - low > _TEMPERATURE_MARGIN_C else ""
        if low - _TEMPERATURE_MARGIN_C <= temperature_c <= high + _TEMPERATURE_MARGIN_C:
            return ""
        return f"{temperature_c:.0f} degC is outside the calibration's {low:.0f} to {high:.0f} degC"


def load_model(source: str | Path | Mapping[str, Any]) -> EisModel:
    """From a file, or from its parsed JSON."""
    return EisModel.from_mapping(source) if isinstance(source, Mapping) else EisModel.load(source)


def feature_table(circuit: str, values: Sequence[Mapping[str, float]]) -> Floats:
    """A row for each fit. The arcs' sum is known far better than its split, and so is added."""
    layout = lay_out(parse_circuit(circuit))
    names = layout.cell_values
    table = np.array([[row[name] for name in names] for row in values])
    arcs = [names.index(n.elements[0].parameters[0]) for n in layout.nodes if n.shape == ARC]
    return np.column_stack([table, table[:, arcs].sum(axis=1)]) if len(arcs) > 1 else table


def reactance(fit: Fit, frequencies_hz: Sequence[float]) -> Floats:
    """Measured -Im Z, from the points that the fit used. NaN outside the sweep."""
    used = np.isfinite(fit.residuals)
    log_f = np.log(np.asarray(fit.spectrum.frequency_hz)[used])
    height = -np.asarray(fit.spectrum.impedance_ohm)[used].imag
    order, wanted = np.argsort(log_f), np.log(np.asarray(frequencies_hz, dtype=np.float64))
    inside = (wanted > log_f.min() - 0.1) & (wanted < log_f.max() + 0.1)
    return np.where(inside, np.interp(wanted, log_f[order], height[order]), np.nan)


def _resistance(values: Mapping[str, float]) -> float:
    return sum(value for name, value in values.items() if name.endswith("_ohm"))


def _or_room(temperature_c: float | None) -> float:
    return 25.0 if temperature_c is None else temperature_c
