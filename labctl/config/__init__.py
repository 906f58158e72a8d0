"""`lab.yaml`: a lab's instruments, channels and cells."""

from labctl.config.cells import Cell
from labctl.config.lab import LAB_FILE, LabConfig

__all__ = ["LAB_FILE", "Cell", "LabConfig"]
