"""Circuit fits and SOC from impedance: the paper's table, and three sets of real spectra."""

import tempfile
from pathlib import Path

import numpy as np

from labctl.analysis import Spectrum
from labctl.analysis.eis import calibrate, fit_cubic, fit_spectrum, kramers_kronig
from labctl.files import read
from labctl.testing import SimLab
from tests.analysis.eis.reference import FAR, best_residual, residual
from tests.analysis.eis.spectra import PAPER, PAPER_SOC, SWEEP, paper_points, paper_tau, pouch
from tests.support import DATA
from tests.validation.table import Row

TITLE = "Impedance"

# Table 4 of the paper: a x 1e7, b x 1e4, c x 1e2, d and R². BNK's c is misprinted as 2.884.
PRINTED = {
    "BNK": (9.135, -1.315, 0.2884, 0.245, 0.9888),
    "Aenergy": (-2.385, 0.881, -0.995, 0.480, 0.9998),
    "Sony": (-6.656, 2.073, -1.921, 0.764, 0.9930),
}
SETS = {
    "LG M50": "lg_m50",
    "Samsung 26J": "samsung_icr18650_26j",
    "Eunicell LR2032": "eunicell_lr2032",
}
SOC_TARGETS = {"LG M50": 4, "Samsung 26J": 6}
SIMULATED_CIRCUIT = "L0-R0-p(Rf,CPEf)-p(Rct,Cdl)-G1-C1"


def rows():
    yield from cubics()
    yield from recovery()
    yield from over_the_wire()
    fits = {
        name: [fit_spectrum(s) for s in read(DATA / "eis" / folder / "spectra.csv").spectra]
        for name, folder in SETS.items()
    }
    for name, found in fits.items():
        yield from fit_quality(name, found)
    for name, target in SOC_TARGETS.items():
        yield from soc(name, fits[name], target)


def cubics():
    def text(numbers):
        return ", ".join(f"{number:.3f}" for number in numbers[:4]) + f"; {numbers[4]:.4f}"

    for cell, printed in PRINTED.items():
        cubic = fit_cubic(PAPER_SOC, paper_tau(cell))
        ours = (*np.multiply(cubic.coefficients, [1e7, 1e4, 1e2, 1]), cubic.r_squared)
        yield Row(
            f"{cell} cubic in tau: a×10⁷, b×10⁴, c×10², d; R²",
            "paper's table",
            default="",
            published=text(printed),
            as_published=text(ours),
            target="within 2%; 0.001",
            met=np.allclose(ours[:4], printed[:4], 0.02) and abs(ours[4] - printed[4]) < 0.001,
        )


def recovery():
    points = [point for cell in PAPER for point in paper_points(cell)] * 10
    for noise, target in ((0.001, 0.02), (0.002, None), (0.005, None)):
        errors = []
        for seed, (_, rct, cdl) in enumerate(points):
            found = fit_spectrum(pouch(noise, seed, rct_ohm=rct, cdl_f=cdl)).parameters
            errors.append(np.abs([found["rct_ohm"] / rct - 1, found["cdl_f"] / cdl - 1]))
        worst, mean = np.max(errors, axis=0), np.mean(errors, axis=0)
        yield Row(
            f"Error of Rct and Cdl at {noise:.1%} noise: worst (mean) of {len(points)} spectra",
            "simulated on the paper's table",
            f"{worst[0]:.1%} ({mean[0]:.1%}), {worst[1]:.1%} ({mean[1]:.1%}); "
            f"{np.sum(np.max(errors, axis=1) <= 0.02)} within 2%",
            target=f"{target:.0%}" if target else "",
            met=bool(worst.max() <= target) if target else None,
        )


def over_the_wire():
    errors = []
    for cell in ("IFR26650-3400", "INR18650-29E", "INR21700-50S"):
        for soc in ("20%", "50%", "90%"):
            with tempfile.TemporaryDirectory() as folder:
                lab = SimLab(Path(folder))
                lab.configure(cells={"cell1": {"type": cell, "soc": soc}})
                run = lab.run([SWEEP])
                (found,) = run.results("eis")
                own = fit_spectrum(run.lab.recording(run.id).spectra[0], SIMULATED_CIRCUIT)
                both = np.array([found["rct_ohm"], own.parameters["rct_ohm"]])
                errors.append(np.abs(both / lab.truth().rct_ohm - 1))
    names = ("the default circuit", "the simulated cell's own circuit")
    for name, error in zip(names, np.transpose(errors), strict=True):
        yield Row(
            f"Error of Rct from a sweep over the wire, {name}: worst (mean) of 3 cells at 3 SOCs",
            "simulated",
            f"{error.max():.1%} ({error.mean():.1%})",
        )


def fit_quality(name, fits):
    ours = np.array([residual(fit.spectrum, fit.parameters) for fit in fits])
    ratios = ours / [best_residual(fit.spectrum, fit.tau_range_s) for fit in fits]
    near = np.mean(ratios <= FAR)
    yield Row(
        f"Fits within {FAR} times the residual of a dense search (worst ratio)",
        f"real: {name}, {len(fits)} spectra",
        f"{near:.1%} ({ratios.max():.2f})",
        target="98%",
        met=bool(near >= 0.98),
    )
    good = np.mean([fit.verdict == "good" for fit in fits])
    valid = np.mean([kramers_kronig(fit.spectrum).passed for fit in fits])
    yield Row(
        "Median RMS residual; fits judged good; Kramers-Kronig tests passed",
        f"real: {name}",
        f"{np.median(ours):.2%}; {good:.0%}; {valid:.0%}",
    )


def soc(name, fits, target):
    cells = np.array([fit.spectrum.labels["cell"] for fit in fits])
    labelled = np.array([fit.spectrum.soc for fit in fits])
    errors = held_out(fits, cells, [cells == cell for cell in np.unique(cells)])
    yield Row(
        "Mean SOC error, leaving one cell out (points)",
        f"real: {name}, {len(set(cells))} cells",
        f"{errors['regression']:.1f}",
        as_published=f"tau {errors['tau']:.1f}, Rct {errors['rct']:.1f}",
        target=str(target),
        met=errors["regression"] <= target,
    )
    errors = held_out(fits, cells, [labelled == level for level in np.unique(labelled)[1:-1]])
    yield Row(
        "Mean SOC error, leaving one inner SOC level out (points)",
        f"real: {name}, {len(set(labelled))} levels",
        f"{errors['regression']:.1f}",
        as_published=f"tau {errors['tau']:.1f}, Rct {errors['rct']:.1f}",
    )


def held_out(fits, cells, folds):
    """Each calibration chooses its own settings, and sees nothing of the spectra that score it."""
    errors = {"regression": [], "tau": [], "rct": []}
    for out in folds:
        model = calibrate([fits[i] for i in np.flatnonzero(~out)], cells[~out].tolist())
        for cell in np.unique(cells[out]):
            hidden = [fits[i].spectrum for i in np.flatnonzero(out & (cells == cell))]
            blind = [
                fit_spectrum(Spectrum(s.frequency_hz, s.impedance_ohm, None, s.temperature_c))
                for s in hidden
            ]
            for method, found in errors.items():
                for estimate, spectrum in zip(model.estimate(blind, method), hidden, strict=True):
                    # A refusal counts as the worst possible answer.
                    found.append(1 if estimate.soc is None else abs(estimate.soc - spectrum.soc))
    return {method: 100 * float(np.mean(found)) for method, found in errors.items()}
