"""Ready-made scripts: one for each condition, and the story that the demo tells."""

from dataclasses import dataclass

from firmware_sim.script import AT_REST, Scene, Script

# A condition sets in after a calm start, as it would on a patch that was put on a well person.
ONSET_S = 20


def _then(*scenes: Scene) -> Script:
    return (Scene(), *scenes)


SCENARIOS: dict[str, Script] = {
    "rest": AT_REST,
    "ectopy": (Scene(ventricular_share=0.08, atrial_share=0.04),),
    "af": (Scene(rhythm="af"),),
    "running": _then(
        Scene(ONSET_S, heart_rate_bpm=155, ramp_s=12, wander_mv=0.5, muscle_mv=0.06, motion_mv=0.04)
    ),
    "wander": _then(Scene(ONSET_S, wander_mv=1.0)),
    "muscle": _then(Scene(ONSET_S, muscle_mv=0.1)),
    "mains": _then(Scene(ONSET_S, mains_mv=0.3)),
    "motion": _then(Scene(ONSET_S, wander_mv=1.0, muscle_mv=0.25, motion_mv=1.5)),
    "lead-off": _then(Scene(ONSET_S, lead_off=True)),
    "bradycardia": _then(Scene(ONSET_S, heart_rate_bpm=32, ramp_s=0)),
    "tachycardia": _then(Scene(ONSET_S, heart_rate_bpm=170, ramp_s=0)),
    "vt": _then(Scene(ONSET_S, rhythm="vt")),
    "vf": _then(Scene(ONSET_S, rhythm="vf")),
    "asystole": _then(Scene(ONSET_S, rhythm="asystole")),
}


@dataclass(frozen=True, slots=True)
class Rescuer:
    name: str
    script: Script = AT_REST
    battery_pct: float = 90.0


STORY_S = 120
# What the audience is told, and when.
STORY = (
    (0, "Twelve rescuers wait at the staging area."),
    (10, "Alpha team runs in: rates climb, with wander and muscle noise, and the ECG stays readable."),
    (20, "charlie-1 stands by the generator: mains hum."),
    (30, "bravo-2's patch works loose. That is a technical alarm, not a cardiac one."),
    (45, "bravo-2's patch comes off."),
    (60, "alpha-3 collapses: ventricular tachycardia, then fibrillation."),
    (70, "bravo-2 presses the patch back on."),
    (90, "A shock brings alpha-3's rhythm back."),
    (100, "Alpha team rests, and the generator is switched off."),
)


def _runner(heart_rate_bpm: float) -> Scene:
    return Scene(10, heart_rate_bpm=heart_rate_bpm, ramp_s=8, wander_mv=0.5, muscle_mv=0.06, motion_mv=0.03)


_RECOVERY = Scene(100, ramp_s=12)
RESCUE_TEAM = (
    Rescuer("alpha-1", _then(_runner(152), _RECOVERY), 84),
    Rescuer("alpha-2", _then(_runner(138), _RECOVERY), 91),
    Rescuer(
        "alpha-3",
        _then(
            _runner(146),
            Scene(60, rhythm="vt", heart_rate_bpm=200),
            Scene(72, rhythm="vf"),
            Scene(90, heart_rate_bpm=96, ramp_s=0),
        ),
        77,
    ),
    Rescuer("alpha-4", _then(_runner(160), _RECOVERY), 95),
    Rescuer("bravo-1", _then(Scene(12, heart_rate_bpm=98, ramp_s=8, wander_mv=0.6), _RECOVERY), 68),
    Rescuer(
        "bravo-2",
        _then(Scene(30, wander_mv=1.0, muscle_mv=0.25, motion_mv=1.5), Scene(45, lead_off=True), Scene(70)),
        73,
    ),
    Rescuer("bravo-3", _then(Scene(15, heart_rate_bpm=108, ramp_s=8, muscle_mv=0.08), _RECOVERY), 88),
    Rescuer("bravo-4", (Scene(ventricular_share=0.05),), 59),
    Rescuer("charlie-1", _then(Scene(20, mains_mv=0.25), Scene(100)), 81),
    Rescuer("charlie-2", battery_pct=97),
    Rescuer("charlie-3", (Scene(heart_rate_bpm=54),), 64),
    Rescuer("charlie-4", battery_pct=42),
)
