"""The BiLSTM that judges a window.

Departures from the paper, which feeds the raw 10 s signal to 200 units (that shape is the `published`
preset of `patchwatch train`):

- The input is band-limited, at 128 Hz and scaled, so one model serves every device.
- Four strided convolutions come first and the BiLSTM has 48 units: far cheaper, and it learns.
- A second output says whether the rhythm is ventricular, and such windows are trained as usable.
  Without that, a quality model calls fibrillation noise.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.models.network import Interface, load_network
from monitor.analysis.signals import Samples

USABLE, VENTRICULAR = range(2)
BILSTM = Interface(
    "bilstm", {"scaled": (10 * INPUT_RATE_HZ,)}, {"logits": (2,)}, largest_batch=8, has_any_duration=True
)


def bilstm_logits(windows: Sequence[Samples], model_dir: Path | None = None) -> Samples:
    """(windows, 2) for scaled windows of one length, in the form of `detector_input`."""
    return load_network(BILSTM, model_dir).run(np.array(windows))[0]
