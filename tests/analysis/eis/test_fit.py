from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.analysis import AnalysisError, Spectrum
from labctl.analysis.eis import fit_spectrum, parse_circuit
from labctl.files import read
from tests.analysis.eis.spectra import PAPER, PAPER_HZ, POUCH, noisy, paper_points, pouch, randles
from tests.support import real_data

WIDE_HZ = np.geomspace(1e5, 1e-2, 57)


def test_an_exact_spectrum_gives_its_parameters_back():
    fit = fit_spectrum(pouch())
    assert fit.parameters == pytest.approx(POUCH, rel=1e-6)
    assert fit.time_constants["tau_s"] == pytest.approx(0.05 * 2.65)
    assert (fit.verdict, fit.reasons, fit.points) == ("good", (), 51)


@pytest.mark.parametrize("cell", PAPER)
def test_the_papers_table_is_recovered_from_noisy_spectra(cell):
    for seed, (_, rct, cdl) in enumerate(paper_points(cell)):
        found = fit_spectrum(pouch(0.002, seed, rct_ohm=rct, cdl_f=cdl)).parameters
        assert (found["rct_ohm"], found["cdl_f"]) == pytest.approx((rct, cdl), rel=0.02)


def test_standard_errors_match_the_scatter_of_repeats():
    fits = [fit_spectrum(pouch(0.003, seed)) for seed in range(80)]
    for name in fits[0].values:
        scatter = np.std([fit.values[name] for fit in fits])
        claimed = np.mean([fit.standard_errors[name] for fit in fits])
        assert claimed == pytest.approx(scatter, rel=0.3), name


@given(
    ohm=st.floats(-3, 6).map(lambda power: 10**power),
    speed=st.floats(-1, 2).map(lambda power: 10**power),
)
def test_neither_the_size_nor_the_speed_of_the_cell_matters(ohm, speed):
    base = pouch(0.002)
    found = fit_spectrum(Spectrum(base.frequency_hz * speed, base.impedance_ohm * ohm)).values
    expected = fit_spectrum(base).values
    assert found["rct_ohm"] == pytest.approx(expected["rct_ohm"] * ohm, rel=1e-3)
    assert found["tau_s"] == pytest.approx(expected["tau_s"] / speed, rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"sigma": 0.04},  # the tail buries the valley after the arc
        {"rct_ohm": 1.5},  # a cold cell, whose arc peaks below the paper's band
        {"rct_ohm": 1.0, "frequency_hz": np.geomspace(1e4, 0.1, 31)},  # and is never closed
        {"rct_ohm": 0.004},  # smaller than the film's
        {"nf": 1.0, "qf": 0.1},  # two arcs of the same shape
        {"l0_h": 0.0, "sigma": 0.0},
    ],
)
def test_arcs_keep_their_roles_in_awkward_spectra(changes):
    found = fit_spectrum(pouch(0.0005, **changes)).parameters
    for name in ("rct_ohm", "cdl_f", "rf_ohm"):
        assert found[name] == pytest.approx((POUCH | changes)[name], rel=0.1)


def test_a_tail_that_is_not_quite_a_warburg_does_not_attract_the_arc():
    tail = 0.004 * (2j * np.pi * PAPER_HZ) ** -0.62
    spectrum = pouch(0.001, rct_ohm=0.006, sigma=0.0)
    fit = fit_spectrum(replace(spectrum, impedance_ohm=spectrum.impedance_ohm + tail))
    assert fit.values["tau_s"] == pytest.approx(0.006 * 2.65, rel=0.5)


def test_order_blank_rows_and_repeats_change_nothing():
    base = pouch(0.002)
    order = np.random.default_rng(0).permutation(51)
    frequency = np.append(base.frequency_hz[order], [0.0, 5.0, np.nan])
    impedance = np.append(base.impedance_ohm[order], [1.0, np.nan, 1.0])
    fit, plain = fit_spectrum(Spectrum(frequency, impedance)), fit_spectrum(base)
    assert fit.parameters == plain.parameters
    assert fit.residuals[:51] == pytest.approx(plain.residuals[order])
    assert np.isnan(fit.residuals[51:]).all()
    twice = Spectrum(np.tile(base.frequency_hz, 2), np.tile(base.impedance_ohm, 2))
    assert fit_spectrum(twice).parameters == pytest.approx(plain.parameters, rel=1e-3)


@pytest.mark.parametrize("place", [0, 13, 30, 50])
@pytest.mark.parametrize("factor", [1.3, 0.02, 40, 1 - 0.2j])
def test_a_glitch_is_left_out(place, factor):
    spectrum = pouch(0.001)
    spectrum.impedance_ohm[place] *= factor
    fit = fit_spectrum(spectrum)
    assert np.flatnonzero(np.isnan(fit.residuals)).tolist() == [place]
    assert fit.parameters["rct_ohm"] == pytest.approx(0.05, rel=0.01)


def test_lossy_leads_hardly_move_the_arcs():
    frequency = np.geomspace(3e4, 1e-2, 60)
    leads = 1 / (1 / 0.5 + 1 / (2j * np.pi * frequency * 1.5e-6))
    spectrum = Spectrum(frequency, randles(frequency, **(POUCH | {"l0_h": 0})) + leads)
    assert fit_spectrum(spectrum).parameters["rct_ohm"] == pytest.approx(0.05, rel=0.05)
    exact = fit_spectrum(spectrum, "p(L0,Rl)-R0-p(Rf,CPEf)-p(Rct,Cdl)-W")
    assert exact.parameters["rct_ohm"] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize(
    ("notation", "values"),
    [
        ("R0", [3.0]),
        ("R0-C1", [3.0, 1e-3]),
        ("R0-p(R1,C1)", [100, 2e4, 1e-7]),
        ("R0-p(R1,CPE1)-W1", [0.02, 0.03, 1.5, 0.8, 0.004]),
        ("R0-p(CPE1,R1-W1)", [12, 3e-5, 0.85, 80, 40]),
        ("R0-p(R1,C1)-p(R2-Wo1,C2)", [0.016, 0.009, 0.2, 0.005, 0.06, 30, 2.7]),
        ("R0-p(R1,C1)-p(R2,C2)-p(R3,C3)", [1, 2, 1e-5, 1, 2e-3, 3, 0.2]),
        ("R0-p(R1,CPE1)-p(R2,C2)", [1, 2, 0.1, 0.7, 1, 1e-4]),
        ("La0-R0-p(R1,CPE1)-CPE2", [2e-6, 0.85, 0.03, 0.02, 2, 0.7, 300, 0.6]),
        ("R0-p(C1,R1-p(R2,C2))-Ws1", [5, 1e-6, 20, 40, 1e-4, 30, 5]),
        ("L0-R0-G1", [1e-6, 0.3, 2, 0.05]),
    ],
)
def test_other_circuits_start_themselves(notation, values):
    circuit = parse_circuit(notation)
    truth = dict(zip(circuit.parameters, values, strict=True))
    fit = fit_spectrum(Spectrum(WIDE_HZ, noisy(circuit.impedance(truth, WIDE_HZ), 1e-4)), notation)
    assert fit.parameters == pytest.approx(truth, rel=0.01)
    assert fit.verdict == "good"
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < 5 * fit.standard_errors[name] < 0.05 * value


def test_a_circuit_with_no_inductor_leaves_the_inductive_points_out():
    spectrum = pouch(frequency_hz=WIDE_HZ)
    fit = fit_spectrum(spectrum, "R0-p(R1,CPE1)-p(R2,C2)-W1")
    assert (np.isnan(fit.residuals) == (spectrum.impedance_ohm.imag > 0)).all()
    assert (fit.parameters["r2_ohm"], fit.verdict) == (pytest.approx(0.05, rel=0.02), "good")


def test_a_flipped_sign_is_poor_and_says_so():
    fit = fit_spectrum(Spectrum(PAPER_HZ, pouch().impedance_ohm.conj()))
    assert fit.verdict == "poor"
    assert "sign of the imaginary part" in fit.reasons[1]
    assert not fit.determines("rct_ohm")


def test_a_large_series_resistance_hides_no_misfit():
    fit = fit_spectrum(pouch(r0_ohm=5.0), "R0-W1")
    assert fit.rms_residual < 0.005
    assert fit.verdict == "poor"


@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_resistor_has_no_arc_to_report(noise):
    fit = fit_spectrum(Spectrum(PAPER_HZ, noisy(np.full(51, 10 + 0j), noise)))
    assert fit.parameters["r0_ohm"] == pytest.approx(10, rel=0.01)
    assert fit.verdict != "good"


@pytest.mark.parametrize("seed", range(10))
def test_nonsense_is_poor_but_finite(seed):
    random = np.random.default_rng(seed)
    impedance = (random.normal(size=51) + 1j * random.normal(size=51)) * 10.0 ** (seed - 5)
    fit = fit_spectrum(Spectrum(PAPER_HZ, impedance))
    assert fit.verdict == "poor"
    assert np.isfinite(list(fit.values.values())).all()


@pytest.mark.parametrize("frequency", [[], [1.0, 2.0, 3.0], [5.0] * 20])
def test_too_few_frequencies_are_refused(frequency):
    with pytest.raises(AnalysisError, match="needs 6"):
        fit_spectrum(Spectrum(np.array(frequency), np.ones(len(frequency), complex)))


def test_real_arcs_stay_in_role_from_spectrum_to_spectrum():
    for spectrum in read(real_data("eis/samsung_icr18650_26j/spectra.csv")).spectra:
        fit = fit_spectrum(spectrum)
        assert fit.rms_residual < 0.005
        assert 2 * fit.values["tau_film_s"] < fit.values["tau_s"] < 0.06


def test_real_inductive_and_coin_cells_fit():
    for name in ("lg_m50", "eunicell_lr2032"):
        for spectrum in read(real_data(f"eis/{name}/spectra.csv")).spectra[::5]:
            fit = fit_spectrum(spectrum)
            assert fit.verdict != "poor"
            assert 1e-3 < fit.values["tau_s"] < 0.6
