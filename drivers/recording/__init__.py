"""Recording a driver's calls and traffic, and playing them back without the instrument."""

from .file import Recording, read_recording
from .player import Player
from .recorder import Recorder

__all__ = ["Player", "Recorder", "Recording", "read_recording"]
