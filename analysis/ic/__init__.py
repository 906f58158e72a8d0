"""Incremental capacity: curves, peaks, factor design, and capacity from a partial charge."""

from .charges import Charge, find_charges, series_count
from .curves import DvCurve, IcCurve, choose_smoothing, fixed_step_ic, smooth_dv, smooth_ic
from .design import Factor, design_factors
from .estimator import Estimate
from .examples import Life, life_of
from .model import IcModel, fit_ic_model
from .peaks import Peak, PeakTrack, find_peaks, track_peaks

__all__ = [
    "Charge",
    "DvCurve",
    "Estimate",
    "Factor",
    "IcCurve",
    "IcModel",
    "Life",
    "Peak",
    "PeakTrack",
    "choose_smoothing",
    "design_factors",
    "find_charges",
    "find_peaks",
    "fit_ic_model",
    "fixed_step_ic",
    "life_of",
    "series_count",
    "smooth_dv",
    "smooth_ic",
    "track_peaks",
]
