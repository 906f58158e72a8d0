from pathlib import Path

import pytest

LAB = Path(__file__).parent


def test_incoming_measures_the_true_capacity(sim_lab):
    sim_lab.use(LAB)
    run = sim_lab.run("incoming")
    assert run.state == "completed"
    assert run.steps[-1]["capacity_ah"] == pytest.approx(sim_lab.truth().discharge_ah, rel=0.001)


def test_a_cell_that_overheats_is_switched_off(sim_lab):
    sim_lab.use(LAB)
    sim_lab.inject("cell1", "overheating", at="20 min")
    assert sim_lab.run("incoming").trip == "temperature_rise"
    assert sim_lab.truth().max_temperature_c < 45
