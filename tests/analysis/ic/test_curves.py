from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from labctl.analysis import Trace, ic
from tests.analysis.campaigns import Log

GRID_V = np.linspace(3.3, 4.2, 4000)
PEAKS = ((3.6, 2.0), (3.9, 4.0))


def true_ic(voltage, peaks=PEAKS):
    return 1 + sum(height * np.exp(-0.5 * ((voltage - at) / 0.04) ** 2) for at, height in peaks)


def charge_of(period_s=5.0, noise_v=0.0, resolution_v=1e-9, peaks=PEAKS):
    held = np.cumsum(true_ic(GRID_V, peaks)) * (GRID_V[1] - GRID_V[0])
    time = np.arange(0, held[-1] * 3600, period_s)
    voltage = np.interp(time / 3600, held, GRID_V)
    voltage += np.random.default_rng(0).normal(0, noise_v, len(time))
    voltage = np.round(voltage / resolution_v) * resolution_v
    [charge] = ic.find_charges(Trace(time, np.ones(len(time)), voltage))
    return charge


def test_the_fixed_step_curve_is_the_charge_in_each_step():
    curve = ic.fixed_step_ic(charge_of(), 0.05)
    assert curve.voltage_v[:2] == approx([3.325, 3.375])
    means = [true_ic(np.linspace(v - 0.025, v + 0.025, 500)).mean() for v in curve.voltage_v]
    assert curve.ic_ah_per_v == approx(means, rel=5e-3)


@pytest.mark.parametrize(
    "logging",
    [{}, {"noise_v": 0.002, "period_s": 1}, {"resolution_v": 0.01}, {"period_s": 120}],
    ids=["clean", "noisy", "quantised", "sparse"],
)
def test_the_smooth_curve_has_the_true_peaks_and_no_others(logging):
    peaks = ic.find_peaks(ic.smooth_ic(charge_of(**logging)))
    assert [peak.voltage_v for peak in peaks] == approx([3.6, 3.9], abs=0.004)
    assert [peak.height_ah_per_v for peak in peaks] == approx([3.0, 5.0], rel=0.06)


def test_smoothing_keeps_the_charge():
    charge = charge_of()
    curve = ic.smooth_ic(charge, 0.02)
    assert curve.ic_ah_per_v.sum() * curve.step_v == approx(charge.total_ah, rel=0.01)


def test_dv_is_the_reciprocal_of_ic():
    charge = charge_of()
    dv = ic.smooth_dv(charge)
    assert dv.dv_v_per_ah == approx(1 / true_ic(charge.voltage_at(dv.charge_ah)), rel=0.03)


def test_the_constant_part_is_found_without_labels_and_despite_a_dropout():
    trace = Log("INR18650-29E").cycles(2).trace(3e-4, labels=False)
    clean = ic.find_charges(trace)
    trace.voltage_v[100] = 0.0
    charges = ic.find_charges(trace)
    assert [(c.cycle, round(c.current_a, 2)) for c in charges] == [(1, 1.25), (2, 1.25)]
    assert charges[0].low_v == clean[0].low_v
    assert charges[0].high_v == approx(4.125, abs=0.003)
    assert ic.find_charges(trace, discharges=True)[0].total_ah == approx(2.65, rel=0.02)


def test_a_curve_does_not_bridge_a_gap():
    trace = Log("INR18650-29E").cycles(1).trace()
    assert len(ic.find_charges(replace(trace, gap_before=np.arange(len(trace)) == 150))) == 2


def test_peaks_are_followed_as_they_shift_merge_and_vanish():
    curves = []
    for age in np.linspace(0, 1, 30):
        peaks = ((3.42, max(2 - 3 * age, 0)), (3.68 + 0.2 * age, 2.5), (3.9 + 0.03 * age, 4))
        curves.append(ic.find_peaks(ic.smooth_ic(charge_of(peaks=peaks))))
    tracks = ic.track_peaks(curves)
    assert [track.fate for track in tracks] == ["vanished", "merged", "persists"]
    assert tracks[1].voltage_v[[0, 10]] == approx([3.68, 3.749], abs=0.003)
    assert tracks[2].area_ah[-1] > tracks[1].area_ah[0] + tracks[2].area_ah[0] - 0.05
