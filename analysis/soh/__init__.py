"""State of health from 10 to 20 minutes of a constant-current charge."""

from .model import SohModel, fit_soh_model

__all__ = ["SohModel", "fit_soh_model"]
