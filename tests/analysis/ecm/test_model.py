import numpy as np
import pytest

from labctl.analysis import AnalysisError
from labctl.analysis.ecm import EcmModel, fit_ecm, misgivings, predict, write_pybamm_tables
from tests.analysis.ecm.circuits import CAPACITY_AH, drive, hppc, respond
from tests.simulated_cells import Rig

PAIRS = ((0.01, 3.0), (0.02, 90.0))

# Saved models must load, and mean the same, for ever.
VERSION_1 = {
    "kind": "ecm",
    "version": 1,
    "capacity_ah": 2.0,
    "soc": [0, 1],
    "ocv_soc": [0, 1],
    "min_voltage_v": 3.0,
    "max_voltage_v": 4.2,
    "isotherms": [
        {
            "temperature_c": 25,
            "ocv_v": [3.2, 4.2],
            "r0_ohm": [0.04, 0.02],
            "pairs": [{"r_ohm": [0.01, 0.01], "tau_s": [10, 10]}],
        }
    ],
}


@pytest.fixture(scope="module")
def model():
    return fit_ecm([respond(hppc(), PAIRS)], capacity_ah=CAPACITY_AH).model


def test_a_version_1_file_keeps_its_meaning():
    circuit = EcmModel.from_mapping(VERSION_1).circuit(0.5)
    assert circuit.ocv_v == pytest.approx(3.7)
    assert circuit.dcir_ohm(2.0) == pytest.approx(0.03 + 0.01 * (1 - np.exp(-1)))


def test_a_model_survives_its_file(model, tmp_path):
    model.save(tmp_path / "m.json")
    assert EcmModel.load(tmp_path / "m.json") == model


@pytest.mark.parametrize(
    "damage", [{"r0_ohm": [0.04]}, {"r0_ohm": [0.04, -1]}, {"pairs": []}, {"ocv_v": [3, 4, 5]}]
)
def test_damaged_tables_are_refused(damage):
    with pytest.raises(AnalysisError, match="damaged"):
        EcmModel.from_mapping(VERSION_1 | {"isotherms": [VERSION_1["isotherms"][0] | damage]})


def test_its_tables_make_a_simulated_cell_that_behaves_the_same(model):
    trace = (
        Rig(model.tables(), soc=0.8, noise_v=0.0)
        .rest(10)
        .pulse(-1, 300)
        .rest(60, 1.0)
        .pulse(0.5, 30)
        .trace()
    )
    assert predict(model, trace, 0.8).rmse_v() < 1.5e-3


@pytest.mark.parametrize("ambient_c", [-5.0, 45.0])
def test_a_simulated_cell_follows_the_models_own_temperature_law(ambient_c):
    isotherm = VERSION_1["isotherms"][0] | {"activation_j_per_mol": 35e3}
    steep = EcmModel.from_mapping(VERSION_1 | {"isotherms": [isotherm]})
    rig = Rig(steep.tables(), soc=0.6, noise_v=0.0)
    rig.ambient_c = ambient_c
    trace = rig.rest(20_000, 2000.0).pulse(-0.5, 60).trace()
    assert predict(steep, trace, 0.6).rmse_v() < 1.5e-3


def test_under_a_steady_load_the_circuit_is_that_of_the_depleted_surface():
    isotherm = VERSION_1["isotherms"][0] | {"depletion_per_a": 0.1}
    depleting = EcmModel.from_mapping(VERSION_1 | {"isotherms": [isotherm]})
    trace = respond([(-2.0, 1200, 1)])
    plain, lower = (predict(m, trace, 0.9) for m in (EcmModel.from_mapping(VERSION_1), depleting))
    lead = 0.2 * -np.expm1(-trace.time_s / 100)
    assert plain.voltage_v - lower.voltage_v == pytest.approx(2.0 * 0.02 * lead)


def test_a_rating_given_later_means_what_it_would_have_meant_to_the_fit(model):
    unrated = fit_ecm([respond(hppc(), PAIRS)]).model
    assert unrated.capacity_ah == pytest.approx(0.9 * CAPACITY_AH, rel=0.01)
    assert predict(unrated, respond(drive(), PAIRS, soc=0.6), 0.6, CAPACITY_AH).rmse_v() < 1e-3
    assert unrated.for_capacity(1.5) is unrated  # an aged cell
    assert model.for_capacity(2.2) is model  # a larger one


def test_pybamm_tables_fill_a_grid_with_the_models_values(model, tmp_path):
    write_pybamm_tables(model, tmp_path)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["c1", "c2", "ocv", "r0", "r1", "r2"]
    text = (tmp_path / "c2.csv").read_text(encoding="utf-8")
    assert text.startswith("Temperature [degC],Current [A],SoC,C2 [F]\n")
    rows = np.loadtxt(tmp_path / "c2.csv", delimiter=",", skiprows=1)
    assert len(rows) == np.prod([len(np.unique(axis)) for axis in rows.T[:3]])
    warm = rows[(rows[:, 0] == 25) & (np.abs(rows[:, 2] - 0.5) < 0.3)]
    assert warm[:, 3] == pytest.approx(90 / 0.02, rel=0.05)


def test_a_trace_outside_the_models_experience_is_pointed_out(model):
    usual, cold = respond(drive(100), soc=0.5), respond(drive(100), soc=0.5, ambient_c=-10.0)
    assert misgivings(model, usual, np.array([0.5])) == []
    assert "extrapolated" in misgivings(model, cold, np.array([0.5]))[0]
    brief = fit_ecm([respond(hppc(levels=2), PAIRS)], capacity_ah=CAPACITY_AH).model
    assert "fit is doubtful" in misgivings(brief, usual, np.array([0.9]))[-1]
    assert "--initial-soc" in misgivings(model, usual, np.array([-0.4]))[0]
