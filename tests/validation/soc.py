"""SOC from a wrong start, and the fused voltage against each single model's."""

from dataclasses import replace

import numpy as np

from labctl.analysis.ecm import fit_ecm
from labctl.analysis.soc import estimate_soc
from labctl.methods import soc
from tests.simulated_cells import Rig
from tests.validation import _cell_models as shared
from tests.validation.table import Row

TITLE = "State of charge"

TARGETS = {"25": 1.0, "0": 2.5, "n10": 2.5}
LFP_TARGET = 3.0
SETTLE_S = 600


def rows():
    for temperature, tests in shared.DRIVES.items():
        for test in tests:
            source = shared.recording("Panasonic", temperature, test)
            models = shared.panasonic(temperature), shared.panasonic(*shared.TEMPERATURES)
            data = shared.label("Panasonic", temperature, test)
            yield wrong_start(source, models, data, TARGETS.get(temperature))
    for temperature in shared.A123_TEMPERATURES:
        source = shared.recording("A123", temperature, "dynamic")
        data = shared.label("A123", temperature, "dynamic")
        yield wrong_start(source, [shared.a123_without(temperature)], data, LFP_TARGET)

    for temperature, test in (("25", "HWFTa"), ("25", "US06"), ("0", "UDDS")):
        trace = shared.recording("Panasonic", temperature, test).trace
        data = shared.label("Panasonic", temperature, test)
        yield fusion(shared.panasonic(*shared.TEMPERATURES), None, trace, data)
    model = fit_ecm([Rig().ocv_test().trace()]).model
    trace = Rig(soc=0.9, seed=1).rest(60).drive(6000).trace()
    yield fusion(model, Rig().randles_model(), trace, "simulated: 29E drive cycle")


def error_points(source, model, first_row, offset, method="default"):
    truth = shared.reference_soc(source, model)[first_row:]
    part = replace(source, trace=source.trace[first_row:])
    table = soc.analyze([part], model=model, initial_soc=truth[0] + offset, method=method)
    settled = part.trace.time_s > part.trace.time_s[0] + SETTLE_S
    return 100 * np.sqrt(np.mean((table.to_polars()["soc"].to_numpy() - truth)[settled] ** 2))


def wrong_start(source, models, data, target):
    """From full, the worst of the models; under way and as published, the last."""
    error, model = max(error_points(source, each, 0, -0.3) for each in models), models[-1]
    midway = int(np.argmax(shared.reference_soc(source, model) <= 0.65))
    under_way = max(error_points(source, model, midway, offset) for offset in (-0.3, 0.3))
    return Row(
        "SOC RMSE after ten minutes, points; started 30 low at full (30 off at 65%, under way)",
        data,
        f"{error:.2f} ({under_way:.2f})",
        as_published=f"{error_points(source, model, 0, -0.3, 'published'):.2f}",
        target=f"at most {target}" if target else "",
        met=bool(error <= target) if target else None,
    )


def fusion(model, randles, trace, data):
    """Each single model drives a filter of its own."""
    settled = trace.time_s > trace.time_s[0] + SETTLE_S

    def mean_error_mv(**options):
        fused = estimate_soc(model, trace, randles=randles, **options).fused_voltage_v
        return 1e3 * np.mean(np.abs(trace.voltage_v - fused)[settled])

    names = ("ocv", "thevenin", "randles")[: 3 if randles else 2]
    fused, singles = mean_error_mv(), [mean_error_mv(only=[name]) for name in names]
    return Row(
        "Mean voltage error, mV; fused (OCV, Thevenin, Randles alone)",
        data,
        f"{fused:.1f} ({', '.join(f'{each:.1f}' for each in singles)})",
        published="11.4 (37.3, 11.8, 31.5)",
        as_published=f"{mean_error_mv(method='published'):.1f}",
        target="no worse than the best, to 0.1 mV",
        met=bool(round(fused, 1) <= round(min(singles), 1)),
    )
