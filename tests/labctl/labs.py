"""Labs for the engine's and the controller's tests."""

import contextlib
import subprocess
import sys
import threading
import time

from labctl.testing import SimLab

CELL = "INR18650-29E"
SMU = {"driver": "keithley-2450", "model": 2460, "address": "simulated"}


def bare(lab, **more):
    """Only the cycler, which makes a run several times quicker."""
    others = dict.fromkeys(("chamber", "analyser", "scanner"))
    lab.configure(instruments=others, channels={"ch1": {**others, "thermocouple": None}})
    lab.configure(**more)
    return lab


def several(lab, count, chambers=("chamber",), analyser=False, probes=True, **cell):
    """Cells c1, c2... on channels ch1, ch2..., dealt in turn into the chambers."""
    lab.configure(instruments=None, channels=None, cells=None)
    instruments = {name: {"driver": "watlow-f4t", "address": "simulated"} for name in chambers}
    if probes or analyser:
        instruments["scanner"] = {"driver": "keysight-34970a", "address": "simulated"}
    if analyser:
        instruments["analyser"] = {"driver": "palmsens", "address": "simulated"}
    channels, cells = {}, {}
    for number in range(1, count + 1):
        instruments[f"smu{number}"] = dict(SMU)
        channel = channels[f"ch{number}"] = {"cycler": f"smu{number}"}
        if chambers:
            channel["chamber"] = chambers[(number - 1) % len(chambers)]
        if probes:
            channel |= {"scanner": "scanner", "thermocouple": str(100 + number)}
        if analyser:
            channel |= {"scanner": "scanner", "analyser": "analyser", "relay": str(200 + number)}
        cells[f"c{number}"] = {"type": CELL, "channel": f"ch{number}", "soc": "50%", **cell}
    lab.configure(instruments=instruments, channels=channels, cells=cells)
    return lab


def protocol_file(lab, steps, name="test.yaml", head=""):
    folder = lab.lab.folder if isinstance(lab, SimLab) else lab.folder
    text = head + "steps:\n" + "".join(f"  - {step}\n" for step in steps)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def wait_for(condition, patience_s=60.0):
    until = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < until, "it did not happen in time"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def process(folder, *arguments):
    """A labctl command in a process of its own, which is killed on leaving."""
    command = [sys.executable, "-m", "labctl", *map(str, arguments), "--lab", str(folder)]
    with (folder / f"{arguments[0]}.log").open("ab") as log:
        child = subprocess.Popen(command, stdout=log, stderr=log, stdin=subprocess.DEVNULL)
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def row(lab, run=1):
    return lab.status([run]).records()[0]


@contextlib.contextmanager
def serving(lab):
    """A controller in a thread, which must have run out of work when the block ends."""
    controller = threading.Thread(target=lab.serve, kwargs={"until_idle": True}, daemon=True)
    controller.start()
    yield
    controller.join(60)
    assert not controller.is_alive()
