"""Alarms, limits and noise in plain words, for the report and the dashboard alike."""

from monitor.alarms.kinds import KINDS
from monitor.model.events import AlarmKind, NoiseKind

ALARM_NAMES: dict[AlarmKind, str] = {name: kind.label for name, kind in KINDS.items()}

# By their keys in the configuration and the API. `profile` is a plain word already.
LIMIT_NAMES = {
    "asystole_s": "seconds without a beat",
    "bradycardia_bpm": "lowest bpm",
    "bradycardia_beats": "beats for the lowest bpm",
    "tachycardia_bpm": "highest bpm",
    "tachycardia_beats": "beats for the highest bpm",
    "poor_signal_s": "seconds of poor signal",
    "no_data_s": "seconds without data",
    "low_battery_pct": "lowest battery %",
    "motionless_s": "seconds without movement",
    "atrial_fibrillation": "advice on atrial fibrillation",
    "remind_after_s": "seconds until a reminder",
}

NOISE_NAMES: dict[NoiseKind, str] = {
    "baseline_wander": "Baseline drift",
    "muscle": "Muscle noise",
    "powerline": "Mains hum",
    "motion": "Movement",
    "saturation": "Out of range",
    "flat": "Flat line",
    "gap": "Lost samples",
}
