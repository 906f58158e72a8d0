"""Sixteen cells in two chambers, each wanting its own random series of temperatures."""

import random

import numpy as np

from labctl.testing import SimLab
from tests.labctl.labs import several


def at(*temperatures, soak="5 min"):
    return [
        step
        for temperature in temperatures
        for step in (
            f"chamber: {{to: {temperature} degC, soak: {soak}}}",
            "Discharge at C/5 for 5 min",
        )
    ]


def worst_error_c(run):
    """By how much the air was off while the cell was tested."""
    trace, wanted, worst = run.trace, None, 0.0
    for step in run.steps:
        if step["kind"] == "chamber":
            wanted = step["setpoint"]
        else:
            worst = max(worst, np.abs(trace.ambient_c[trace.step == step["number"]] - wanted).max())
    return worst


def share(lab, orders, soak="5 min"):
    """Returns the runs, and how often a chamber was moved."""
    several(lab, len(orders), chambers=("left", "right"), probes=False)
    lab.configure(simulation={"longest_period": "2 min"})
    protocols = {
        f"c{number}": "record: {every: 2 min}\nsteps:\n"
        + "".join(f"- {step}\n" for step in at(*order, soak=soak))
        for number, order in enumerate(orders, 1)
    }
    runs = list(lab.run_together(protocols).values())
    return runs, sum(event["kind"] == "chamber" for event in lab.lab.events().records())


def soak(folder, seed, rounds=5):
    chance, problems, worst_c, asked, moved = random.Random(seed), [], 0.0, 0, 0
    for round_ in range(rounds):
        orders = [chance.choices([-10, 10, 25, 45], k=chance.randint(2, 6)) for _ in range(16)]
        runs, moves = share(SimLab(folder / str(round_)), orders, soak="30 min")
        asked, moved = asked + sum(map(len, orders)), moved + moves
        problems += [
            f"{run.cell} is {run.state}: {run.reason}" for run in runs if run.state != "completed"
        ]
        worst_c = max(worst_c, *map(worst_error_c, runs))
    if worst_c > 1:
        problems.append(f"a cell was tested {worst_c:.1f} degC from its temperature")
    summary = (
        f"{rounds} rounds of 16 cells; {asked} requests took {moved} moves; "
        f"the air was within {worst_c:.2f} degC in every test step"
    )
    return summary, problems
