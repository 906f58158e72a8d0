"""Fit the default circuit to every real spectrum, with no guess."""

import hashlib
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.races import ROOT, race

TITLE = "Impedance fits"
NEEDS_DATA = True

NAMES = ("l0_h", "r0_ohm", "rf_ohm", "qf", "nf", "rct_ohm", "cdl_f", "sigma")
_MOST_FAR = 0.02


def _sweeps(inputs):
    parts = (np.split(inputs[name], inputs["starts"]) for name in ("frequency_hz", "impedance_ohm"))
    return list(zip(*parts, strict=True))


def with_labctl(inputs):
    from labctl.analysis import Spectrum
    from labctl.analysis.eis import fit_spectrum

    spectra = [Spectrum(*sweep) for sweep in _sweeps(inputs)]

    def work():
        fits = [fit_spectrum(spectrum) for spectrum in spectra]
        return {
            "parameters": [[fit.parameters[name] for name in NAMES] for fit in fits],
            "tau_range_s": [fit.tau_range_s for fit in fits],
        }

    return work


def with_fasteis(inputs):
    import fasteis

    sweeps = _sweeps(inputs)
    circuit = fasteis.Circuit("L0-R0-(R1,CPE1)-(R2,C2)-W1")
    return lambda: {"parameters": [circuit.fit(*sweep).circuit.param_values() for sweep in sweeps]}


def _optimum(spectra, inputs, ranges):
    """The dense search takes minutes, so it is kept for as long as nothing in it changes."""
    from tests.analysis.eis import reference

    parts = [*inputs.values(), ranges, np.fromfile(Path(reference.__file__), np.uint8)]
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]
    kept = ROOT / "build" / f"eis-optimum-{digest}.npy"
    if not kept.exists():
        np.save(kept, list(map(reference.best_residual, spectra, ranges)))
    return np.load(kept)


def _compare(spectra, inputs, ours, theirs):
    from tests.analysis.eis.reference import FAR, residual

    our_misses, their_misses = (
        np.array(
            [
                residual(spectrum, dict(zip(NAMES, row, strict=True)))
                for spectrum, row in zip(spectra, answer["parameters"], strict=True)
            ]
        )
        for answer in (ours, theirs)
    )
    limit = FAR * _optimum(spectra, inputs, ours["tau_range_s"])
    our_far, their_far = (np.mean(~(misses <= limit)) for misses in (our_misses, their_misses))
    typical = np.nanmedian(our_misses / their_misses)
    return our_far <= _MOST_FAR and 1 / FAR < typical < FAR, (
        f"the median ratio of the residuals is {typical:.2f}; {our_far:.1%} of labctl's fits and "
        f"{their_far:.1%} of the peer's end beyond {FAR} times the residual of a dense search"
    )


def run():
    from labctl.files import read
    from tests.support import DATA

    spectra = [s for path in sorted(DATA.glob("eis/*/spectra.csv")) for s in read(path).spectra]
    inputs = {
        "frequency_hz": np.concatenate([spectrum.frequency_hz for spectrum in spectra]),
        "impedance_ohm": np.concatenate([spectrum.impedance_ohm for spectrum in spectra]),
        "starts": np.cumsum([len(spectrum.frequency_hz) for spectrum in spectra[:-1]]),
    }
    yield race(
        "eis_fit",
        f"{len(spectra)} real spectra",
        inputs,
        with_labctl,
        {"fasteis": with_fasteis},
        partial(_compare, spectra, inputs),
        target=2,
    )
