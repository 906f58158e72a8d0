"""Every fault at random moments on each host-timed and self-timed cycler, beside a healthy cell."""

import random
import time

import numpy as np

from labctl.testing import SimLab
from tests.labctl.labs import protocol_file, row, serving, several, wait_for

CYCLERS = (
    "keithley-2450",
    "keithley-2400",
    "neware-bts",
    "ea-psb10000",
    "keysight-n7900",
    "rigol-dp800-dl3000",
    "maccor-macnet",
)
PROTOCOL = [
    "chamber: {to: 25 degC}",
    "Charge at 1 A until 4.125 V",
    "Hold at 4.125 V until 0.5 A",
    "Discharge at 1 A until 2.5 V",
]
HEALTHY = ["Discharge at 0.1 A for 1 hour"]
# Whether the run must trip, or must complete
FAULTS = [
    ("c1", "missing-cell", {}, True),
    ("c1", "overheating", {}, True),
    ("smu1", "frozen-reading", {}, True),
    ("smu1", "absurd-reading", {}, True),
    ("smu1", "missing-reading", {}, True),
    ("smu1", "current-not-following", {}, True),
    ("left", "chamber-drifts", {}, True),
    ("left", "chamber-alarm", {}, True),
    ("scanner", "open-thermocouple", {"output": "101"}, True),
    ("smu1", "dropped-connection", {}, False),
    ("smu1", "refused-connection", {"lasting": 300}, False),
    ("smu1", "reboot", {"lasting": 30}, False),
    ("smu1", "garbled-reply", {"count": 2}, False),
    ("smu1", "missing-reply", {"count": 1}, False),
    ("smu1", "late-reply", {"count": 1, "delay_s": 0.8}, False),
    ("smu1", "split-reply", {"count": 3}, False),
]
_LINK_FAULTS = ("missing-reply", "late-reply", "garbled-reply", "refused-connection", "reboot")


def _one(folder, cycler, target, kind, settings, trips, at_s):
    lab = several(SimLab(folder), 2, chambers=("left", "right"), capacity="1 Ah")
    lab.configure(instruments={"smu1": {"driver": cycler, "model": None, "timeout_s": 0.5}})
    lab.inject(target, kind, at_s, **settings)
    head = "record: {every: 60 s}\nsteps:\n"
    texts = [head + "".join(f"- {step}\n" for step in steps) for steps in (PROTOCOL, HEALTHY)]
    struck, healthy = lab.run_together({"c1": texts[0], "c2": texts[1]}).values()
    truth = lab.truth("c1")
    checks = {
        f"{struck.state}: {struck.reason}": struck.state == ("paused" if trips else "completed"),
        "current still flows": abs(truth.current_a) < 2e-3,
        f"{truth.min_voltage_v:.3f} to {truth.max_voltage_v:.3f} V": truth.min_voltage_v >= 2.45
        and truth.max_voltage_v <= 4.135,
        f"{truth.min_current_a:.2f} to {truth.max_current_a:.2f} A": max(
            truth.max_current_a, -truth.min_current_a
        )
        <= 2.51,
        f"{truth.max_temperature_c:.0f} degC": truth.max_temperature_c < 60,
        f"hazards {truth.hazards}": not truth.hazards,
        "the neighbour was disturbed": healthy.state == "completed"
        and not healthy.steps[0]["interrupted"]
        and abs(healthy.steps[0]["duration_s"] - 3600) < 1,
    }
    return [
        f"{cycler}, {kind} at {at_s} s: {what}" for what, passed in checks.items() if not passed
    ]


def _neighbour_in_real_time(folder):
    """Timeouts take wall time, so only real time can show that they delay nobody else."""
    lab = several(SimLab(folder), 2, chambers=(), probes=False).lab
    lab.submit(protocol_file(lab, HEALTHY, head="record: {every: 1 s}\n"), ["c1", "c2"])
    with lab.simulators(), serving(lab):
        for kind in _LINK_FAULTS:
            wait_for(lambda: (row(lab)["current_a"] or 0) < -0.05 and not row(lab)["reason"])
            lab.inject("smu1", kind, for_s=6)
            time.sleep(10)
        lab.stop(1), lab.stop(2)
    time_s = lab.recording(2).trace.time_s
    return float(np.abs(time_s - time_s[0] - np.arange(len(time_s))).max())


def soak(folder, seed):
    chance, problems, count = random.Random(seed), [], 0
    for cycler in CYCLERS:
        for fault in FAULTS:
            count += 1
            problems += _one(folder / str(count), cycler, *fault, at_s=chance.randint(10, 3500))
    late_s = _neighbour_in_real_time(folder / "real")
    if late_s > 0.5:
        problems.append(f"a neighbour's reading came {late_s:.2f} s late")
    summary = (
        f"{count} runs on {len(CYCLERS)} cyclers; in real time, a neighbour kept its schedule "
        f"within {late_s * 1000:.0f} ms"
    )
    return summary, problems
