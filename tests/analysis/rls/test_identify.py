from dataclasses import asdict, replace

import numpy as np
import pytest

from labctl.analysis import AnalysisError
from labctl.analysis.rls import identify, identify_pulses, sensitivities
from tests.analysis.ecm.circuits import CAPACITY_AH, respond
from tests.analysis.rls.pack import PACK, pack_trace


def circuit(found):
    return {key: asdict(found.final)[key] for key in PACK}


@pytest.mark.parametrize(
    "conditions",
    [{}, {"noise_v": 0.05}, {"volts_per_soc": 40.0}, {"period_s": 0.1, "noise_v": 0.05}],
)
def test_the_papers_pack_is_recovered(conditions):
    found = identify(pack_trace(**conditions))
    assert circuit(found) == pytest.approx(PACK, rel=0.01)
    assert (found.final.pole_rad_per_s, found.final.zero_rad_per_s) == pytest.approx(
        (0.211, 0.326), rel=0.01
    )
    assert found.judgement() == ("good", "")


def test_as_published_the_pole_reads_a_tenth_low():
    found = identify(pack_trace(), method="published").final
    assert found.pole_rad_per_s == pytest.approx(1 - np.exp(-0.211), rel=1e-3)
    assert (found.r0_ohm, found.rct_ohm) == pytest.approx((0.11, 0.06), rel=1e-3)


def test_the_estimates_are_those_of_the_textbook_recursion():
    trace = pack_trace(noise_v=0.05, seconds=200)
    y, i = trace.voltage_v - trace.voltage_v[0], trace.current_a
    theta, p = np.zeros(3), 1e8 * np.eye(3)
    for k in range(1, len(y)):
        phi = np.array([y[k - 1], i[k], i[k - 1]])
        gain = p @ phi / (0.99 + phi @ p @ phi)
        theta, p = theta + gain * (y[k] - phi @ theta), (p - np.outer(gain, phi @ p)) / 0.99
    found = identify(trace, method="published", forgetting=0.99).final
    assert (1 - found.pole_rad_per_s, found.r0_ohm) == pytest.approx(theta[:2], rel=1e-5)


def test_a_long_rest_winds_nothing_up():
    found = identify(pack_trace(noise_v=0.02, rest_s=20_000))
    assert circuit(found) == pytest.approx(PACK, rel=0.02)
    assert np.ptp(found.columns["cdl_f"][1000:]) == 0


def test_forgetting_follows_a_change():
    trace = pack_trace(seconds=3000, r0_ohm=np.where(np.arange(3000) < 1000, 0.11, 0.15))
    assert identify(trace).final.r0_ohm == pytest.approx(0.15, rel=0.01)
    assert identify(trace, forgetting=1.0).final.r0_ohm < 0.14


def test_no_row_knows_the_future():
    trace = pack_trace(noise_v=0.05)
    whole, half = identify(trace).columns["r0_ohm"], identify(trace[:300]).columns["r0_ohm"]
    assert np.isnan(whole[:10]).all()
    assert whole[:300] == pytest.approx(half, nan_ok=True)


def test_uneven_sampling_and_missing_voltages_are_handled():
    trace = respond([(0, 60, 10), *[(-2.0, 20, 0.5), (0, 40, 0.5), (0, 600, 5)] * 4])
    trace.voltage_v[200] = np.nan
    found = identify(trace)
    assert (found.period_s, len(found.columns["r0_ohm"])) == (1.0, len(trace))
    assert (found.final.r0_ohm, found.final.rct_ohm, found.final.tau_s) == pytest.approx(
        (0.03, 0.015, 30), rel=0.06
    )


def test_a_reversed_current_is_poor_and_a_steady_one_refused():
    trace = pack_trace()
    assert identify(replace(trace, current_a=-trace.current_a)).judgement()[0] == "poor"
    with pytest.raises(AnalysisError, match="never changes"):
        identify(replace(trace, current_a=np.ones(len(trace))))


def test_the_sensitivity_table_separates_its_factors():
    pulses = []
    for celsius, soc, amperes in np.array(np.meshgrid([0, 25], [0.3, 0.55, 0.8], [1, 4])).T.reshape(
        -1, 3
    )[1:]:
        r0 = 0.03 * np.exp(-0.06 * (celsius - 25)) * (1 - 0.16 * (soc - 0.3))
        steps = [(0, 30, 0.5), (-amperes, 10, 0.5), (0, 100, 0.5)]
        pair = ((0.02, 10 / (1 + 0.08 * (amperes - 1))),)
        trace = respond(steps, pair, r0, soc, noise_v=1e-5, ambient_c=float(celsius))
        pulses += identify_pulses(trace, CAPACITY_AH, np.full(len(trace), soc))
    table = {line.factor: line for line in sensitivities(pulses)}
    assert (len(pulses), table["c_rate"].low, table["c_rate"].high) == (11, 0.5, 2.0)
    assert table["c_rate"].ratios["pole_rad_per_s"] == pytest.approx(1.24, rel=0.02)
    assert table["soc"].ratios["r0_ohm"] == pytest.approx(0.92, rel=0.01)
    assert table["temperature_c"].ratios["r0_ohm"] == pytest.approx(np.exp(-1.5), rel=0.04)
    assert sensitivities(pulses[:1]) == sensitivities([]) == []
