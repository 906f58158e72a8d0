"""What is kept of a sweep. A stored result and a row of `analyze eis` have the same names."""

from typing import Any

import numpy as np

from labctl.analysis import AnalysisError, Spectrum
from labctl.analysis.eis import Assessment, Drt, SocEstimate, relaxation_times


def values_of(assessment: Assessment) -> dict[str, Any]:
    fit, test, excitation = assessment.fit, assessment.kramers_kronig, assessment.excitation
    return {
        "soc": fit.spectrum.soc,
        "temperature_c": fit.spectrum.temperature_c,
        **fit.values,
        **{f"{name}_se": fit.standard_errors[name] for name in fit.values},
        "rms_residual": fit.rms_residual,
        "points": fit.points,
        "kk_passed": test.passed if test else None,
        "kk_systematic": test.systematic if test else None,
        "kk_noise": test.noise if test else None,
        "response_v": excitation.response_v if excitation else None,
        "verdict": assessment.verdict,
        "reason": "; ".join(assessment.reasons),
        "circuit": str(fit.circuit),
    }


def estimate_values(estimate: SocEstimate) -> dict[str, Any]:
    return {
        "estimated_soc": estimate.soc,
        "soc_uncertainty": estimate.uncertainty,
        "soc_reason": estimate.note,
    }


def drt_of(spectrum: Spectrum) -> Drt | None:
    try:
        return relaxation_times(spectrum)
    except AnalysisError:  # enough points for a small circuit can be too few for this
        return None


def curves_of(assessment: Assessment) -> dict[str, Any]:
    """The measured points from high frequency to low, and what was made of them."""
    fit, test = assessment.fit, assessment.kramers_kronig
    frequency, impedance = fit.spectrum.frequency_hz, fit.spectrum.impedance_ohm
    rows = np.flatnonzero((frequency > 0) & np.isfinite(frequency) & np.isfinite(impedance))
    rows = rows[np.argsort(-frequency[rows], kind="stable")]
    curves: dict[str, Any] = {
        "frequency_hz": frequency[rows],
        "real_ohm": impedance.real[rows],
        "imaginary_ohm": impedance.imag[rows],
        "residual_real": fit.residuals.real[rows].round(6),
        "residual_imaginary": fit.residuals.imag[rows].round(6),
    }
    if test:
        curves["kk_real"] = test.residuals.real[rows].round(6)
        curves["kk_imaginary"] = test.residuals.imag[rows].round(6)
    if drt := drt_of(fit.spectrum):
        curves["drt_tau_s"] = drt.tau_s
        curves["drt_gamma_ohm"] = drt.gamma_ohm
        curves["drt_peak_tau_s"] = [peak.tau_s for peak in drt.peaks]
        curves["drt_peak_ohm"] = [peak.resistance_ohm for peak in drt.peaks]
    return curves
