"""What the detector's network takes and gives. Its shape is in `monitor.training.networks.detector`.

It runs as a stream: it takes any number of whole seconds with the state that the seconds before them left,
and gives their frames and the next state. A session starts from a state of zeros.
"""

from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.models.network import OWN_SIZE, Interface

FRAME_RATE_HZ = 32
STRIDE = INPUT_RATE_HZ // FRAME_RATE_HZ
# Output frame n describes the signal at frame n - LOOKAHEAD_FRAMES.
LOOKAHEAD_FRAMES = 24

# The outputs of each frame, all probabilities.
BEAT, VENTRICULAR_BEAT, VENTRICULAR_RHYTHM, READABLE, PACED_BEAT = range(5)
OUTPUTS = 5

DETECTOR = Interface(
    "detector",
    inputs={"scaled": (INPUT_RATE_HZ,), "state": (OWN_SIZE,)},
    outputs={"frames": (FRAME_RATE_HZ, OUTPUTS), "next_state": (OWN_SIZE,)},
    largest_batch=32,
    has_any_duration=True,
)
