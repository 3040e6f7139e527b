"""A recording on disk -> Chunks."""

from drivers.files.opening import open_recording
from drivers.files.recording import Recording

__all__ = ["Recording", "open_recording"]
