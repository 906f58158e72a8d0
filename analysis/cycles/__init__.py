"""Charge, energy, steps and cycles; rate capability; the course of fade."""

from .fade import Forecast, Knee, find_knee, forecast_fade, outliers
from .integration import Flow, integrate
from .numbering import HalfCycles, cycle_numbers
from .rate import RateCapability, rate_capability
from .steps import Step, StepKind, find_steps, rest_current
from .summary import CycleSummary, summarize

__all__ = [
    "CycleSummary",
    "Flow",
    "Forecast",
    "HalfCycles",
    "Knee",
    "RateCapability",
    "Step",
    "StepKind",
    "cycle_numbers",
    "find_knee",
    "find_steps",
    "forecast_fade",
    "integrate",
    "outliers",
    "rate_capability",
    "rest_current",
    "summarize",
]
