"""Charge, energy, steps and cycles."""

from .integration import Flow, integrate
from .numbering import cycle_numbers
from .steps import Step, StepKind, find_steps, rest_current

__all__ = ["Flow", "Step", "StepKind", "cycle_numbers", "find_steps", "integrate", "rest_current"]
