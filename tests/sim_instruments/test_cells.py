import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.signal import find_peaks

from labctl.protocols.ratings import CellRatings
from labctl.sim_instruments import CELLS, Battery, BatterySpec, CellModel, SimulationError
from labctl.sim_instruments.splines import hermite, pchip_slopes, spline_slopes

# The thesis's tests: voltage window, charge and discharge current, first capacity.
TESTED = {
    "IFR26650-3400": (2.0, 3.65, 1.7, 1.7, 3.4238),
    "INR18650-29E": (2.5, 4.125, 1.25, 1.25, 2.655),
    "INR21700-50S": (3.15, 4.15, 2.5, 2.5, 4.4096),
    "LIB-24-A-module": (3.0, 4.0, 5.0, 10.0, 42.425),
}
TABLES = {
    "capacity_ah": 3.0,
    "soc": [0.1, 0.5, 1.0],
    "temperature_c": [25, 0],
    "ocv_v": [3.4, 3.7, 4.15],
    "r0_ohm": [[0.03, 0.02, 0.02], [0.09, 0.06, 0.06]],
    "rc": [
        {"r_ohm": [[0.01] * 3] * 2, "tau_s": [[0.05] * 3] * 2},
        {"r_ohm": [[0.02] * 3] * 2, "tau_s": [[100.0] * 3] * 2},
    ],
    "min_voltage_v": 2.5,
    "max_voltage_v": 4.2,
}


def cycle(battery, low, high, charge_a, discharge_a, period_s=None):
    stops = [("current_a", False, battery.datasheet["cutoff_a"])]
    up = battery.run("cccv", charge_a, voltage_bound_v=high, stops=stops, period_s=period_s)
    battery.run("rest", most_s=1800)
    down = battery.run("current", -discharge_a, voltage_bound_v=low)
    battery.run("rest", most_s=1800)
    return up, down


@pytest.mark.parametrize("name", CELLS)
def test_a_fresh_cell_gives_the_published_capacity(name):
    *test, published_ah = TESTED[name]
    _, down = cycle(Battery(BatterySpec(name)), *test)
    assert down.discharge_ah == approx(published_ah, rel=0.025)


@pytest.mark.parametrize(
    ("name", "cycles", "aged_ah"),
    [("IFR26650-3400", 70, 3.4025), ("INR18650-29E", 470, 2.3963), ("INR21700-50S", 350, 3.9396)],
)
def test_ageing_matches_the_published_fade(name, cycles, aged_ah):
    *test, first_ah = TESTED[name]
    battery = Battery(BatterySpec(name))
    capacities = [cycle(battery, *test)[1].discharge_ah for _ in range(cycles)]
    assert 1 - capacities[-1] / capacities[0] == approx(1 - aged_ah / first_ah, rel=0.1)


@pytest.mark.parametrize("name", CELLS)
def test_the_curve_rises_through_the_table_to_both_limits(name):
    model = CELLS[name]
    assert [model.ocv_at(soc) for soc in model.soc] == approx(model.ocv_v, abs=1e-5)
    socs = np.linspace(-0.03, 1.03, 2000)
    volts = np.array([model.ocv_at(soc) for soc in socs])
    assert (np.diff(volts) > 0).all()
    assert (
        volts[0] < model.datasheet["min_voltage_v"] < model.datasheet["max_voltage_v"] < volts[-1]
    )
    assert [model.soc_at(v) for v in volts[::50]] == approx(socs[::50], abs=1e-6)
    assert CellRatings(**model.datasheet).capacity_ah > 0
    assert model.published and model.assumed


def test_pulse_and_rest_show_the_table():
    battery = Battery(BatterySpec("INR18650-29E", soc=0.6, ageing=0))
    pulse = battery.run("current", -0.02, most_s=1, period_s=1)
    assert (3.8176 - pulse.voltage_v[-1]) / 0.02 == approx(0.0263, rel=0.03)
    battery.run("current", -0.02, most_s=600)
    rest = battery.run("rest", most_s=1200, period_s=0.0329 * 1819)
    left = rest.voltage_v[-1] - rest.voltage_v
    assert left[0] / 0.02 == approx(0.0329, rel=0.01)
    assert left[1] / left[0] == approx(np.exp(-1), rel=0.01)


def test_age_shrinks_and_shifts_the_ic_peaks_and_raises_resistance():
    battery = Battery(BatterySpec("INR18650-29E", soc=0, ageing=100))
    fresh, peaks = battery.truth(), []
    for _ in range(6):
        up, _ = cycle(battery, *TESTED["INR18650-29E"][:4], period_s=20)
        volts, ah = up.voltage_v[up.current_a > 1.2499], up.net_ah[up.current_a > 1.2499]
        ic = np.gradient(ah, volts)
        found, _ = find_peaks(ic, prominence=0.5)
        peaks.append((volts[found], ic[found]))
    assert len(peaks[1][0]) == len(peaks[-1][0]) == 2
    assert (peaks[-1][0] > peaks[1][0] + 0.01).all() and (peaks[-1][1] < 0.92 * peaks[1][1]).all()
    battery.run("current", 1.0, stops=[("soc", True, 0.001)])
    battery.run("rest", most_s=3600)
    assert battery.truth().rct_ohm > 1.2 * fresh.rct_ohm


def test_storage_ages_a_hot_full_cell_most():
    def lost(soc, ambient_c, ageing=1):
        battery = Battery(BatterySpec("INR18650-29E", soc=soc, ageing=ageing))
        battery.run("rest", most_s=180 * 86400, ambient_c=ambient_c)
        return 1 - battery.truth().soh

    assert 0 == lost(1, 45, ageing=0) < lost(0.3, 25) < lost(1, 25) < lost(1, 45) < 0.05


def test_a_fitted_model_is_followed_exactly():
    battery = Battery(BatterySpec(TABLES, soc=0.5, ageing=0))
    step = battery.run("current", 0.003, most_s=100)
    circuit = 0.02 + 0.01 + 0.02 * (1 - np.exp(-1))
    ocv = battery.model.ocv_at(0.5 + 0.003 * 100 / 3600 / 3)
    assert (step.voltage_v[-1] - ocv) / 0.003 == approx(circuit, rel=1e-3)
    battery.run("rest", most_s=20000, ambient_c=0)
    assert battery.truth().r0_ohm == approx(0.06, rel=1e-3)


def test_hysteresis_separates_charge_from_discharge():
    tables = TABLES | {"hysteresis_v": [0.01] * 3}
    rested = []
    for soc, amperes in (0.3, 1), (0.7, -1):
        battery = Battery(BatterySpec(tables, soc=soc, ageing=0))
        battery.run("current", amperes, stops=[("soc", amperes > 0, 0.5)])
        rested.append(battery.run("rest", most_s=3600).voltage_v[-1])
    assert rested == approx([3.71, 3.69], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"capacity_ah": "3 Ah"}, "capacity_ah"),
        ({"soc": [10, 50, 100]}, "fractions"),
        ({"soc": [0.1, 0.1, 1]}, "distinct"),
        ({"temperature_c": [298, 273]}, "degC"),
        ({"ocv_v": [4.1, 3.7, 3.4]}, "rise"),
        ({"ocv_v": [3.4, None, 4.1]}, "missing"),
        ({"r0_ohm": [0.02] * 3}, "a row for each temperature"),
        ({"r0_ohm": [[0.02] * 3, [0.02]]}, "not a table"),
        ({"r0_ohm": [[0.0] * 3] * 2}, "above zero"),
        ({"rc": []}, "one to three"),
        ({"min_voltage_v": 5}, "below"),
    ],
)
def test_bad_tables_are_explained(change, words):
    with pytest.raises(SimulationError, match=words):
        CellModel.from_tables(TABLES | change)


@pytest.mark.parametrize(
    ("capacity_ah", "low", "high", "series"),
    [
        (0.002, 3.0, 4.2, 1),
        (280, 2.5, 3.65, 1),
        (20, 1.5, 2.7, 1),
        (50, 42, 58.8, 14),
        (3, 3.4, 4.1, 1),
    ],
)
def test_a_generic_cell_meets_its_datasheet(capacity_ah, low, high, series):
    sheet = {"capacity_ah": capacity_ah, "min_voltage_v": low, "max_voltage_v": high}
    sheet |= {"series": series}
    battery = Battery(BatterySpec(CellModel.generic(sheet), series=series))
    assert {key: battery.datasheet[key] for key in sheet} == approx(sheet)
    _, down = cycle(battery, low, high, capacity_ah / 2, capacity_ah / 2)
    assert down.discharge_ah == approx(capacity_ah, rel=0.03)
    assert battery.truth().max_temperature_c < 35


def test_the_splines_agree_with_scipy():
    x, y = np.array([0, 0.1, 0.35, 0.5, 0.9, 1]), np.array([3.0, 3.4, 3.5, 3.45, 4.0, 4.2])
    wanted = np.linspace(0, 1, 101)
    spline = CubicSpline(x, y, bc_type=("not-a-knot", "natural"))
    assert hermite(x, y, spline_slopes(x, y), wanted) == approx(spline(wanted))
    assert pchip_slopes(x, y)[1:-1] == approx(PchipInterpolator(x, y)(x, 1)[1:-1])


def test_reading_a_datasheet_loads_nothing_heavy():
    code = (
        "import sys; from labctl.sim_instruments import CELLS; CELLS['INR18650-29E'].soc_at(3.7);"
        "sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
