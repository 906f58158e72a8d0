"""Online identification of a one-pair circuit by recursive least squares."""

from .identify import FORGETTING, Identification, Parameters, identify
from .sensitivity import LONGEST_PULSE_S, Pulse, Sensitivity, identify_pulses, sensitivities

__all__ = [
    "FORGETTING",
    "LONGEST_PULSE_S",
    "Identification",
    "Parameters",
    "Pulse",
    "Sensitivity",
    "identify",
    "identify_pulses",
    "sensitivities",
]
