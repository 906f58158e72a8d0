"""The Kramers-Kronig test, the size of the excitation, and the DRT."""

from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis import AnalysisError, Spectrum
from labctl.analysis.eis import (
    assess_spectrum,
    check_excitation,
    kramers_kronig,
    parse_circuit,
    relaxation_times,
)
from tests.analysis.eis.spectra import PAPER_HZ, POUCH, noisy, pouch, randles


def drifting(change, noise=0.001):
    """The resistances move by this share during the sweep, which spends a period on each point."""
    elapsed = np.cumsum(1 + 1 / PAPER_HZ)
    drift = 1 + change * elapsed / elapsed[-1]
    changed = {name: POUCH[name] * drift for name in ("r0_ohm", "rf_ohm", "rct_ohm")}
    return Spectrum(PAPER_HZ, noisy(randles(PAPER_HZ, **(POUCH | changed)), noise))


@pytest.mark.parametrize("points", [8, 14, 51, 200])
@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
def test_a_steady_cell_passes(points, noise):
    for seed in range(10):
        assert kramers_kronig(pouch(noise, seed, np.geomspace(1e3, 1e-2, points))).passed


def test_the_noise_is_measured():
    assert kramers_kronig(pouch(0.005)).noise == pytest.approx(0.005 * 2**0.5, rel=0.25)


def test_an_inductive_loop_is_valid():
    values = {"r0_ohm": 1, "r1_ohm": 2, "c1_f": 1e-3, "r2_ohm": 3, "l2_h": 5}
    impedance = parse_circuit("R0-p(R1,C1,R2-L2)").impedance(values, PAPER_HZ)
    assert kramers_kronig(Spectrum(PAPER_HZ, impedance)).passed


@pytest.mark.parametrize("change", [-0.1, 0.07])
def test_a_drifting_cell_fails(change):
    assert not kramers_kronig(drifting(change)).passed
    assessment = assess_spectrum(drifting(change))
    assert assessment.verdict != "good"
    assert "Kramers-Kronig" in assessment.reasons[-1]


def test_a_step_in_gain_and_heavy_noise_fail():
    stepped = pouch(0.001)
    stepped.impedance_ohm[25:] *= 1.05
    assert not kramers_kronig(stepped).passed
    assert not kramers_kronig(pouch(0.05)).passed


def test_a_sweep_too_short_to_test_is_still_fitted():
    assessment = assess_spectrum(pouch(frequency_hz=np.geomspace(1e3, 0.1, 6)))
    assert assessment.kramers_kronig is None
    assert assessment.fit.parameters["rct_ohm"] == pytest.approx(0.05, rel=0.01)


def test_the_response_is_held_to_50_mv_a_cell():
    largest_ohm = np.abs(pouch().impedance_ohm).max()
    at_limit_a = 0.05 / largest_ohm / 2**0.5
    small, large = (replace(pouch(), amplitude_a=at_limit_a * share) for share in (0.98, 1.02))
    assert assess_spectrum(small).verdict == "good"
    assert assess_spectrum(large).verdict == "doubtful"
    assert "51 mV" in assess_spectrum(large).reasons[0]
    assert assess_spectrum(large, series=2).verdict == "good"
    assert check_excitation(pouch()) is None


def test_the_charge_moved_is_held_to_5_percent():
    spectrum = replace(pouch(), amplitude_a=0.1)
    half_period_ah = 0.1 * 2**0.5 * (2 / np.pi) * 50 / 3600
    assert check_excitation(spectrum).charge_ah == pytest.approx(half_period_ah)
    assert not check_excitation(spectrum, half_period_ah / 0.04).warnings
    assert "6% of the capacity" in check_excitation(spectrum, half_period_ah / 0.06).warnings[0]


def test_a_potentiostatic_sweep_is_checked_too():
    assert not check_excitation(replace(pouch(), amplitude_v=0.01)).warnings
    assert "141 mV" in check_excitation(replace(pouch(), amplitude_v=0.1)).warnings[0]


@pytest.mark.parametrize("noise", [0, 0.001, 0.003])
def test_the_drt_finds_both_arcs(noise):
    frequency = np.geomspace(1e5, 1e-2, 71)
    drt = relaxation_times(pouch(noise, frequency_hz=frequency, sigma=0.0, nf=0.9, qf=0.1))
    film, transfer = sorted(drt.peaks, key=lambda peak: peak.resistance_ohm)[-2:]
    assert (film.tau_s, film.resistance_ohm) == pytest.approx((1e-3, 0.02), rel=0.15)
    assert (transfer.tau_s, transfer.resistance_ohm) == pytest.approx((0.1325, 0.05), rel=0.05)
    assert drt.series_ohm == pytest.approx(0.075, rel=0.02)
    area = np.trapezoid(drt.gamma_ohm, np.log(drt.tau_s))
    assert (area, drt.polarisation_ohm) == pytest.approx((0.07, 0.07), rel=0.03)


def test_the_drt_of_one_broad_arc_has_one_peak():
    drt = relaxation_times(pouch(0.001, rct_ohm=1e-9, sigma=0.0, rf_ohm=0.1, qf=1.0, nf=0.7))
    assert [peak.tau_s for peak in drt.peaks] == pytest.approx([0.1 ** (1 / 0.7)], rel=0.2)


def test_more_smoothing_lowers_the_peaks():
    sharp, smooth = (relaxation_times(pouch(), smoothing) for smoothing in (1e-5, 1e-1))
    assert sharp.gamma_ohm.max() > 1.5 * smooth.gamma_ohm.max()
    with pytest.raises(AnalysisError, match="above zero"):
        relaxation_times(pouch(), 0)
