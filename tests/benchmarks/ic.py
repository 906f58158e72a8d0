"""Smooth dQ/dV curves of 200 charges, found in a million rows."""

import numpy as np

from tests.benchmarks import cell
from tests.benchmarks.races import race

TITLE = "Incremental capacity"

CHARGES, ROWS, NOISE_V = 200, 5000, 2e-4
GRID_V = np.linspace(3.55, 4.15, 121)  # where the curves are compared


def with_labctl(inputs):
    from labctl.analysis import Trace
    from labctl.analysis.ic import choose_smoothing, find_charges, smooth_ic

    def work():
        charges = find_charges(Trace(**inputs))
        smoothing_v = choose_smoothing(charges)
        curves = [smooth_ic(charge, smoothing_v) for charge in charges]
        return {"ic": [np.interp(GRID_V, c.voltage_v, c.ic_ah_per_v) for c in curves]}

    return work


def with_ampworks(inputs):
    import ampworks

    names = {"Seconds": "time_s", "Amps": "current_a", "Volts": "voltage_v", "Step": "step"}
    data = ampworks.Dataset({theirs: inputs[ours] for theirs, ours in names.items()})
    soc = np.linspace(0, 1, 500)

    def curve(charge):
        # It is told the noise, which labctl has to find for itself.
        spline = ampworks.dqdv.DqdvSpline().fit(charge, s=1.1 * len(charge) * NOISE_V**2)
        return np.interp(GRID_V, spline.volts_(soc), spline.dqdv_(soc) * spline.Ah_.max())

    return lambda: {"ic": [curve(charge) for _, charge in data.groupby("Step")]}


def compare(ours, theirs):
    if ours["ic"].shape != theirs["ic"].shape:
        return False, f"{len(ours['ic'])} curves against {len(theirs['ic'])}"
    worst = np.sqrt(np.mean((ours["ic"] / theirs["ic"] - 1) ** 2, axis=1)).max()
    return worst < 0.03, f"every curve is within {worst:.1%} RMS"


def run():
    columns = cell.cycling(CHARGES, ROWS, NOISE_V)
    charging = columns["current_a"] > 0
    yield race(
        "ic",
        f"{CHARGES} simulated charges in a million rows",
        {name: column[charging] for name, column in columns.items() if name != "net_charge_ah"},
        with_labctl,
        {"ampworks": with_ampworks},
        compare,
        target=20,
    )
