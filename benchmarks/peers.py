"""Other open tools, called as their documentation says. A failure counts as their worst answer."""

import warnings

import neurokit2
import numpy as np
import sleepecg
from numpy.typing import NDArray

Signal = NDArray[np.float64]
TEMPLATE_MATCH_CUT = 0.8
_ZHAO_SCORES = {"Excellent": 1.0, "Barely acceptable": 0.5}


def template_match(window: Signal, rate_hz: float) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cleaned = neurokit2.ecg_clean(window, sampling_rate=int(rate_hz))
            scores = neurokit2.ecg_quality(cleaned, sampling_rate=int(rate_hz), method="templatematch")
            return float(np.nan_to_num(np.mean(scores)))
        except Exception:
            return 0.0


def zhao(window: Signal, rate_hz: float) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cleaned = neurokit2.ecg_clean(window, sampling_rate=int(rate_hz))
            return _ZHAO_SCORES.get(
                neurokit2.ecg_quality(cleaned, sampling_rate=int(rate_hz), method="zhao2018"), 0.0
            )
        except Exception:
            return 0.0


def neurokit_beats_s(samples: Signal, rate_hz: float) -> Signal:
    cleaned = neurokit2.ecg_clean(samples, sampling_rate=int(rate_hz))
    return np.asarray(neurokit2.ecg_peaks(cleaned, sampling_rate=int(rate_hz))[1]["ECG_R_Peaks"] / rate_hz)


def sleepecg_beats_s(samples: Signal, rate_hz: float) -> Signal:
    return np.asarray(sleepecg.detect_heartbeats(samples, rate_hz) / rate_hz)
