"""Fault diagnosis from the gap between the charge counted and the SOC that the voltage shows."""

from .diagnose import FADE_PER_CYCLE, THRESHOLD, Diagnosis, DiagnosisState, diagnose
from .monitor import Fault

__all__ = ["FADE_PER_CYCLE", "THRESHOLD", "Diagnosis", "DiagnosisState", "Fault", "diagnose"]
