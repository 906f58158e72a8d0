"""A hundred CC-CV cycles of one Thevenin cell, from the protocol's sentences to a time series."""

import json
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks import cell
from tests.benchmarks.races import race

TITLE = "Simulation"

CYCLES, PERIOD_S, START_SOC = 100, 10, 0.5
PAIR = cell.PAIRS[1]
# Both read the very same sentences.
CYCLE = (
    f"Discharge at 2.5 A until {cell.MIN_V} V",
    "Rest for 10 minutes",
    f"Charge at 1.25 A until {cell.MAX_V} V",
    f"Hold at {cell.MAX_V} V until 0.125 A",
    "Rest for 10 minutes",
)


def with_labctl(inputs):
    from labctl import Lab

    folder = Path(inputs["lab"].item())

    def work():
        rows = Lab(folder).simulate(folder / "cycling.yaml", "cell", initial_soc=START_SOC).rows
        return {name: rows[name].to_numpy() for name in ("time_s", "current_a", "voltage_v")}

    return work


def with_pybamm(inputs):
    import pybamm

    def ocv(soc):
        return pybamm.Interpolant(cell.SOC, cell.OCV_V, soc)

    values = pybamm.ParameterValues("ECM_Example")
    values.update(
        {
            "Cell capacity [A.h]": cell.CAPACITY_AH,
            "Nominal cell capacity [A.h]": cell.CAPACITY_AH,
            "Initial SoC": START_SOC,
            "Open-circuit voltage [V]": ocv,
            "Entropic change [V/K]": 0,
            "R0 [Ohm]": cell.R0_OHM,
            "R1 [Ohm]": PAIR[0],
            "C1 [F]": PAIR[1] / PAIR[0],
            "Lower voltage cut-off [V]": cell.MIN_V - 0.1,
            "Upper voltage cut-off [V]": cell.MAX_V + 0.1,
        }
    )
    experiment = pybamm.Experiment([CYCLE] * CYCLES, period=f"{PERIOD_S} seconds")
    # Built once, so its warm calls only solve. labctl reads and checks its files every time.
    model = pybamm.equivalent_circuit.Thevenin()
    simulation = pybamm.Simulation(model, parameter_values=values, experiment=experiment)

    def work():
        solution = simulation.solve()
        return {
            "time_s": solution["Time [s]"].entries,
            "current_a": -solution["Current [A]"].entries,
            "voltage_v": solution["Voltage [V]"].entries,
        }

    return work


def write_lab(folder):
    cell.labctl_model([PAIR]).save(folder / "model.json")
    datasheet = {
        "capacity": f"{cell.CAPACITY_AH} Ah",
        "min_voltage": f"{cell.MIN_V} V",
        "max_voltage": f"{cell.MAX_V} V",
        "max_charge": "1C",
        "max_discharge": "2C",
        "models": {"ecm": "model.json"},
        "simulation": {"ageing": 0},
    }
    protocol = {"record": {"every": f"{PERIOD_S} s"}, "steps": [{"repeat": CYCLES, "steps": CYCLE}]}
    lab = {
        "instruments": {"smu": {"driver": "keithley-2450", "model": 2460, "address": "simulated"}},
        "channels": {"ch1": {"cycler": "smu"}},
        "cells": {"cell": datasheet | {"channel": "ch1"}},
    }
    for name, content in (("lab", lab), ("cycling", protocol)):
        (folder / f"{name}.yaml").write_text(json.dumps(content), encoding="utf-8")


def last_cycle_v(answer):
    """Timed from its own start, since the two drift apart by a moment in each cycle."""
    start = np.flatnonzero(np.diff((answer["current_a"] < -1).astype(int)) > 0)[-1] + 1
    time_s = answer["time_s"][start:] - answer["time_s"][start]
    return np.interp(np.arange(5, 12_000, PERIOD_S), time_s, answer["voltage_v"][start:])


def compare(ours, theirs):
    duration = abs(ours["time_s"][-1] / theirs["time_s"][-1] - 1)
    rows = abs(len(ours["time_s"]) / len(theirs["time_s"]) - 1)
    apart_v = np.percentile(np.abs(last_cycle_v(ours) - last_cycle_v(theirs)), 99)
    return duration < 0.002 and rows < 0.02 and apart_v < 0.003, (
        f"the durations are within {duration:.3%}, and 99% of the last cycle's voltages "
        f"within {apart_v * 1e3:.2f} mV"
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        write_lab(Path(folder))
        yield race(
            "simulate",
            f"{CYCLES} CC-CV cycles with a row every {PERIOD_S} s",
            {"lab": np.array(folder)},
            with_labctl,
            {"pybamm": with_pybamm},
            compare,
            target=20,
        )
