"""The real recordings and fitted models that the cell-model topics share.

Everything goes through the functions behind the commands, with their defaults. Settings were
chosen on the two Cycle_1 files, US06 at -20 degC and the A123's 5 and 45 degC tests; those rows
say "development".
"""

import tempfile
from functools import cache
from pathlib import Path

from labctl.analysis.ecm import EcmModel
from labctl.files import read
from labctl.methods import ecm
from tests.support import DATA

TEMPERATURES = ("25", "0", "n10", "n20")
DRIVES = {
    "25": ("HWFTa", "US06", "Cycle_1"),
    "0": ("UDDS", "US06", "Cycle_1"),
    "n10": ("HWFET", "US06"),
    "n20": ("US06",),
}
A123_TEMPERATURES = ("45", "25", "5", "n15")


@cache
def recording(cell, temperature, test):
    folder = {"Panasonic": "panasonic_18650pf", "A123": "a123_lfp", "Leaf": "nissan_leaf_cell"}[
        cell
    ]
    return read(DATA / "dynamic" / folder / f"{temperature}degC_{test}.csv.gz")


def fitted(recordings, **options):
    with tempfile.TemporaryDirectory() as folder:
        ecm.analyze(recordings, save=Path(folder) / "model.json", **options)
        return EcmModel.load(Path(folder) / "model.json")


@cache
def panasonic(*temperatures, pairs=None):
    tests = [recording("Panasonic", each, "HPPC") for each in temperatures]
    return fitted(tests, pairs=pairs).for_capacity(2.9)  # as --model with --capacity 2.9 does


@cache
def a123_without(temperature):
    """From the slow curves at every temperature, and the dynamic tests at all but this one."""
    return fitted(
        [
            recording("A123", each, test)
            for each in A123_TEMPERATURES
            for test in ("OCV_discharge", "OCV_charge", "dynamic")
            if (each, test) != (temperature, "dynamic")
        ]
    )


def reference_soc(source, model):
    return 1 + source.trace.net_charge_ah / model.capacity_ah


def degrees(temperature):
    return f"{temperature.replace('n', '-')} degC"


def label(cell, temperature, test):
    developed = (
        test == "Cycle_1" or temperature == "n20" or (cell == "A123" and temperature in ("5", "45"))
    )
    return f"real: {cell} {test}, {degrees(temperature)}" + (" (development)" if developed else "")
