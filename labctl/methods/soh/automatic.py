"""`soh` after each constant-current charge of ten minutes or so."""

from functools import partial
from typing import Any

from labctl.analysis.soh import SohModel, fit_soh_model
from labctl.methods._shared import calibration
from labctl.methods._shared.estimates import estimate_values
from labctl.methods.contract import Method, Outcome, StepContext
from labctl.methods.soh.options import SohOptions

# Coarser than the command's search, to keep well within a second.
_CALIBRATION = calibration.Calibration("soh", SohModel, partial(fit_soh_model, spacing_v=0.06), 2)
_SHORTEST_S = 480  # a little less than the shortest window that a model reads


def _applies(context: StepContext) -> bool:
    step = context.step
    return calibration.is_charge(step) and step.duration_s >= _SHORTEST_S and step.purpose != "ocv"


def _analyse(context: StepContext) -> Outcome | None:
    charge = calibration.charge_of(context)
    if charge is None:
        return None
    values: dict[str, Any] = {}
    publish: dict[str, float] = {}
    if calibration.has_model(context, "soh"):
        estimate = _CALIBRATION.estimate(context, charge)
        values = {"current_a": charge.current_a, "temperature_c": charge.mean_temperature_c}
        values |= estimate_values(estimate)
        # Protocols get the surer of the two estimates.
        rivals = [r for r in context.results("ic", last=1) if r.step == context.step.number]
        rival_ah = rivals[0].values["uncertainty_ah"] if rivals else None
        if rival_ah is None or (estimate.uncertainty_ah or rival_ah) < rival_ah:
            publish = calibration.published(estimate)
    return Outcome(values, state=_CALIBRATION.learn(context), publish=publish)


def _preview(context: StepContext) -> Outcome | None:
    """IC reads more of the charge, so it leads unless only this model was chosen for the cell."""
    chosen = context.model("soh") and not context.model("ic")
    analyses = context.step.analyses
    if (
        not chosen
        and (analyses is None or "ic" in analyses)
        and calibration.has_model(context, "ic")
    ):
        return None
    return _CALIBRATION.preview(context)


METHODS = (
    Method(
        "soh",
        "SOH from a partial charge",
        25,
        _applies,
        _analyse,
        lambda run: calibration.run_figure(
            run, "soh-estimate", "Capacity from 20 minutes of charge"
        ),
        lambda run: calibration.run_headline(run, "SOH from a partial charge"),
        _preview,
        SohOptions,
        publishes=calibration.PUBLISHES,
        carry=_CALIBRATION.carry,
        foresee=_CALIBRATION.foresee,
    ),
)
