"""The tables in which events are kept: packed little-endian rows, written by struct and read by numpy.

Everything here is part of the stored format. Never change a table or reorder a tuple of kinds: add a
table with a new tag, or append a kind.
"""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.alarms.kinds import KINDS
from monitor.model.events import (
    Activity,
    AlarmKind,
    BeatKind,
    EpisodeKind,
    HrvReason,
    NoiseKind,
    Posture,
    Rhythm,
)
from monitor.result.rows import public_rows

Rows = NDArray[np.void]

NOISE_CODES: tuple[NoiseKind, ...] = (
    "baseline_wander",
    "muscle",
    "powerline",
    "motion",
    "saturation",
    "flat",
    "gap",
)
ALARM_CODES: tuple[AlarmKind, ...] = tuple(sorted(KINDS, key=lambda kind: KINDS[kind].code))
EPISODE_CODES: tuple[EpisodeKind, ...] = ("atrial_fibrillation", "ventricular_run", "pause")
# In these, code 0 is for an absent value.
BEAT_CODES: tuple[BeatKind | None, ...] = (
    None,
    "normal",
    "supraventricular",
    "ventricular",
    "paced",
    "unknown",
)
RHYTHM_CODES: tuple[Rhythm | None, ...] = (
    None,
    "sinus",
    "atrial_fibrillation",
    "paced",
    "ventricular",
    "asystole",
    "other",
)
REASON_CODES: tuple[HrvReason | None, ...] = (None, "atrial_fibrillation", "paced", "too_few_beats")
ACTIVITY_CODES: tuple[Activity | None, ...] = (None, "still", "moving", "walking", "running")
POSTURE_CODES: tuple[Posture | None, ...] = (None, "upright", "lying")
ANSWER_CODES: tuple[bool | None, ...] = (None, False, True)

NOISE_BITS: dict[NoiseKind, int] = {kind: 1 << code for code, kind in enumerate(NOISE_CODES)}
NOISE_OF_MASK = tuple(
    tuple(kind for kind, bit in NOISE_BITS.items() if mask & bit) for mask in range(1 << len(NOISE_CODES))
)


class Table:
    """Each field is given by its struct code, or by the values that its one byte stands for.

    A number that is absent is stored as NaN.
    """

    def __init__(self, tag: int, **fields: str | tuple[str | bool | None, ...]) -> None:
        self.tag = tag
        self.fields = tuple(fields)
        self._values = {name: values for name, values in fields.items() if isinstance(values, tuple)}
        self._codes = {name: code if isinstance(code, str) else "B" for name, code in fields.items()}
        self.row = struct.Struct("<" + "".join(self._codes.values()))
        self.dtype: np.dtype[Any] = np.dtype([(name, "<" + code) for name, code in self._codes.items()])

    def extended(self, tag: int, **fields: str | tuple[str | bool | None, ...]) -> "Table":
        """A table to take this one's place. Rows of this one fit it once they are padded."""
        return Table(tag, **(self._codes | self._values), **fields)

    def padding_of(self, earlier: "Table") -> bytes:
        """What makes a row of the `earlier` table one of this: every added field is absent."""
        absent = (math.nan if code in "fd" else 0 for code in self._codes.values())
        return self.row.pack(*absent)[earlier.row.size :]

    def spelled_out(self, rows: Rows) -> Rows:
        """Names in place of codes, "" if absent; and 1, 0 or NaN for yes, no or absent."""
        columns = {name: rows[name] for name in self.fields}
        for name, values in self._values.items():
            if values is ANSWER_CODES:
                columns[name] = np.array([math.nan, 0, 1], np.float32)[rows[name]]
            else:
                columns[name] = np.array([value or "" for value in values])[rows[name]]
        spelled = np.empty(rows.size, [(name, column.dtype) for name, column in columns.items()])
        for name, column in columns.items():
            spelled[name] = column
        return public_rows(spelled)


# A window is followed by `channels` rows of VERDICTS, and each of those by `spans` rows of SPANS.
_WINDOWS_1 = Table(
    1,
    start_s="d",
    end_s="d",
    heart_rate_bpm="f",
    usable="?",
    quality="f",
    noise="H",
    channel="B",
    channels="B",
)
VERDICTS = Table(2, usable="?", quality="f", noise="H", mains_hz="f", spans="H")
SPANS = Table(3, start_s="d", end_s="d", kind="B", channel="B", best="?")
SHED = Table(4, start_s="d", end_s="d")
_BEATS_1 = Table(5, time_s="d", valid="?", rr_s="f")
_SECONDS_1 = Table(6, time_s="d", heart_rate_bpm="f", channel="B")
_HRV_1 = Table(
    7,
    start_s="d",
    end_s="d",
    beat_share="f",
    mean_nn_ms="f",
    sdnn_ms="f",
    rmssd_ms="f",
    pnn50_pct="f",
    lf_ms2="f",
    hf_ms2="f",
)
# A segment owns the next `acf_size` rows of ACF.
SEGMENTS = Table(8, start_s="d", end_s="d", readable="f", f1="f", f2="f", f3="f", acf_size="H")
ACF = Table(9, value="f")
GAPS = Table(10, start_s="d", end_s="d", samples="q")
# An alarm or a notice owns the next `text_size` bytes of its table of UTF-8.
ALARMS = Table(11, kind="B", start_s="d", end_s="d", text_size="I")
ALARM_TEXT = Table(12, byte="B")
NOTICES = Table(13, text_size="I")
NOTICE_TEXT = Table(14, byte="B")

# Format 2.
_WINDOWS_2 = _WINDOWS_1.extended(
    15, atrial_fibrillation=ANSWER_CODES, activity=ACTIVITY_CODES, posture=POSTURE_CODES
)
BEATS = _BEATS_1.extended(16, kind=BEAT_CODES)
SECONDS = _SECONDS_1.extended(17, rhythm=RHYTHM_CODES)
HRV = _HRV_1.extended(18, reason=REASON_CODES)
EPISODES = Table(19, kind="B", start_s="d", end_s="d")

# Format 3.
WINDOWS = _WINDOWS_2.extended(20, breathing_rate_per_min="f")

HRV_FIGURES = _HRV_1.fields[3:]
# By its tag, each table that is no longer written, and the one that its rows are read into.
REPLACED = {
    old.tag: (old, new)
    for old, new in (
        (_WINDOWS_1, WINDOWS),
        (_WINDOWS_2, WINDOWS),
        (_BEATS_1, BEATS),
        (_SECONDS_1, SECONDS),
        (_HRV_1, HRV),
    )
}
TABLES = {
    table.tag: table
    for table in (
        *(WINDOWS, VERDICTS, SPANS, SHED, BEATS, SECONDS, HRV, SEGMENTS, ACF, GAPS),
        *(ALARMS, ALARM_TEXT, NOTICES, NOTICE_TEXT, EPISODES),
    )
}
