"""State of charge: OCV, Thevenin and Randles models, fused, inside an unscented Kalman filter."""

from .estimate import FilterState, SocEstimate, estimate_soc
from .randles import RandlesModel

__all__ = ["FilterState", "RandlesModel", "SocEstimate", "estimate_soc"]
