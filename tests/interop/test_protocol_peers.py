"""Exported protocols as PyBaMM and aurora-unicycler themselves read them, and the other way."""

import json
import os
from xml.etree import ElementTree

import numpy as np
import pytest

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import aurora_unicycler as unicycler
import pybamm

from labctl.protocols import CellRatings, check, convert, load, loads, resolve
from labctl.protocols.actions import direction
from tests.protocols.support import meaning, walk
from tests.protocols.test_foreign import REST, UNICYCLER

LG_M50 = CellRatings(
    capacity_ah=5,
    min_voltage_v=2.5,
    max_voltage_v=4.2,
    max_charge_a=5,
    max_discharge_a=10,
    cutoff_a=0.25,
    nominal_voltage_v=3.63,
)
EVERY_KIND = """
record: {every: 5 s}
steps:
  - chamber: {to: 35 degC, soak: 10 min}
  - repeat: 2
    steps:
      - Charge at C/2 until 4.1 V
      - Hold at 4.1 V until 500 mA
      - Rest for 10 min
      - Discharge at 2 A until 1 Ah
      - Discharge at 10 W for 5 min
      - Discharge at 2 ohm for 2 h or until 3.7 V
      - {profile: drive, table: "time_s,current_a\\n0,-4\\n20,2\\n30,-1", times: 3}
      - Discharge at 1C until 3.2 V
"""


def run_in_pybamm(protocol, params=None):
    """Our steps, each with what PyBaMM's single-particle model made of it."""
    config = json.loads(convert(protocol, "pybamm", LG_M50, params).text)
    values = pybamm.ParameterValues("Chen2020")
    values.update({"Lower voltage cut-off [V]": 2.4, "Upper voltage cut-off [V]": 4.3})
    experiment = pybamm.Experiment.from_config(config)
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.SPM(), parameter_values=values, experiment=experiment
    )
    solution = simulation.solve(initial_soc=0.5)
    theirs = [
        (number, step) for number, cycle in enumerate(solution.cycles, 1) for step in cycle.steps
    ]
    ours = [
        part
        for step in walk(resolve(protocol, LG_M50, params))
        for part in [step] * (2 if step.kind == "cccv" else 1)
    ]
    assert [number for number, _ in theirs] == [step.cycle for step in ours]
    return [(step, solved) for step, (_, solved) in zip(ours, theirs, strict=True)]


def charged_ah(solved):
    counter = solved["Discharge capacity [A.h]"].entries
    return counter[0] - counter[-1]


def test_pybamm_runs_every_kind_of_step_as_we_mean_it():
    pairs = run_in_pybamm(loads(EVERY_KIND))
    assert len(pairs) == 17
    for step, solved in pairs:
        amps, volts = -solved["Current [A]"].entries, solved["Voltage [V]"].entries
        if step.kind == "profile":
            assert charged_ah(solved) * 3600 == pytest.approx(3 * (-80 + 20 - 10), rel=1e-3)
        else:
            held = {"voltage": volts, "power": amps * volts}.get(step.kind, amps)
            held = -volts / amps if step.kind == "resistance" else held
            wanted = 0 if step.kind == "chamber" else step.setpoint
            np.testing.assert_allclose(held, wanted, rtol=1e-3, atol=1e-9)
        assert solved["Volume-averaged cell temperature [C]"].entries[-1] == pytest.approx(35)
        reached = {
            "time_s": solved.t[-1] - solved.t[0],
            "voltage_v": volts[-1],
            "current_a": abs(amps[-1]),
            "charge_ah": abs(charged_ah(solved)),
        }
        met = [reached[end.quantity] == pytest.approx(end.value, rel=1e-3) for end in step.ends]
        assert any(met) or reached["time_s"] == pytest.approx(step.soak_s)


@pytest.mark.parametrize(
    ("name", "params"),
    [("aging", {"cycles": 4, "checkup_every": "2 cycles"}), ("c-rate", {}), ("ocv-slow", {})],
)
def test_pybamm_runs_the_library_in_the_same_directions(name, params):
    for step, solved in run_in_pybamm(load(name), params):
        assert np.sign(round(charged_ah(solved), 6)) == direction(step)


def test_what_pybamm_writes_means_what_its_sentences_do():
    cycle = (
        "Discharge at C/10 for 10 hours or until 3.3 V",
        "Rest for 1 hour (10 seconds period)",
        "Charge at 500 mA until 4.1 V",
        "Hold at 4.1 V until C/50",
        "Hold at 4.1 V until > -0.05 A",
        "Discharge at 2 W for 30 m",
        "Discharge at 4 Ohm until < 3 V",
    )
    config = pybamm.Experiment([cycle] * 3).to_config()
    from_json, from_text = (resolve(loads(json.dumps(d)), LG_M50) for d in (config, [cycle] * 3))
    assert check(from_json) == []
    assert meaning(walk(from_json)) == meaning(walk(from_text))
    assert [step.cycle for step in walk(from_json)] == [1] * 7 + [2] * 7 + [3] * 7


def through_labctl(original):
    as_yaml = convert(loads(original.to_json()), "yaml").text
    return unicycler.CyclingProtocol.from_dict(
        json.loads(convert(loads(as_yaml), "unicycler").text)
    )


def test_a_unicycler_round_trip_gives_the_same_vendor_files():
    method = [
        REST if "amplitude_mA" in step else step for step in UNICYCLER["method"]
    ]  # Neware has no EIS
    method[2] = {key: value for key, value in method[2].items() if key != "current_mA"}
    method[4] = {key: value for key, value in method[4].items() if key != "until_time_s"}
    original = unicycler.CyclingProtocol.from_dict(UNICYCLER | {"method": method})
    back = through_labctl(original)
    assert back.to_pybamm_experiment() == original.to_pybamm_experiment()
    assert back.to_biologic_mps() == original.to_biologic_mps()
    theirs, ours = (ElementTree.fromstring(each.to_neware_xml()) for each in (original, back))
    for part in ("Step_Info", "Whole_Prt"):
        assert ElementTree.tostring(ours.find(f".//{part}")) == ElementTree.tostring(
            theirs.find(f".//{part}")
        )


def test_a_sweep_survives_the_round_trip():
    original = unicycler.CyclingProtocol.from_dict(UNICYCLER)
    sweeps = [
        [step for step in each.method if step.step == "impedance_spectroscopy"]
        for each in (original, through_labctl(original))
    ]
    assert sweeps[0] == sweeps[1] != []


def test_the_aging_test_reaches_biologic_and_neware():
    params = {"cycles": 100, "end_soh": "none"}
    # unicycler knows BioLogic's current ranges only for small cells.
    coin = LG_M50.model_copy(update={"capacity_ah": 0.04, "cutoff_a": 0.002})
    text = convert(load("aging"), "unicycler", coin, params).text
    theirs = unicycler.CyclingProtocol.from_dict(json.loads(text))
    sentences = loads(json.dumps(theirs.to_pybamm_experiment()))
    assert meaning(walk(resolve(sentences, coin))) == meaning(walk(resolve(loads(text), coin)))
    assert len(theirs.to_pybamm_experiment()) == 103 * 5
    assert "Modulo Bat" in theirs.to_biologic_mps()
    assert ElementTree.fromstring(theirs.to_neware_xml()).find(".//Step_Info") is not None
