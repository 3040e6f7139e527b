"""Rows of the tables -> the entries of the result JSON. Rounding and null for NaN happen here alone."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from monitor.result import tables
from monitor.result.rhythm import RhythmSummary, VentricularRun

Entry = dict[str, Any]
Row = tuple[Any, ...]


def rounded(value: float | None, decimals: int) -> float | None:
    return round(value, decimals) if value is not None and math.isfinite(value) else None


def significant(value: float) -> float | None:
    """Six digits rather than six decimals, so that very small probabilities still rank."""
    return float(f"{value:.6g}") if math.isfinite(value) else None


def plain(value: float) -> float:
    return int(value) if float(value).is_integer() else float(value)


def stretch(start_s: float, end_s: float | None) -> Entry:
    return {"start_s": rounded(start_s, 4), "end_s": rounded(end_s, 4)}


def windows(rows: Iterator[Row], verdicts: Iterator[Row], spans: Iterator[Row]) -> Iterator[Entry]:
    for (
        start_s,
        end_s,
        heart_rate_bpm,
        _,
        _,
        _,
        best,
        count,
        fibrillation,
        activity,
        posture,
        breathing,
    ) in rows:
        channels = [
            {
                "usable": usable,
                "quality": significant(quality),
                "noise": list(tables.NOISE_OF_MASK[noise]),
                "noise_spans": [
                    {"kind": tables.NOISE_CODES[span[2]], **stretch(span[0], span[1])}
                    for span in islice(spans, span_count)
                ],
                "mains_hz": rounded(mains_hz, 1),
            }
            for usable, quality, noise, mains_hz, span_count in islice(verdicts, count)
        ]
        yield {
            **stretch(start_s, end_s),
            "usable": channels[best]["usable"],
            "quality": channels[best]["quality"],
            "noise": channels[best]["noise"],
            "heart_rate_bpm": rounded(heart_rate_bpm, 1),
            "noise_spans": channels[best]["noise_spans"],
            "channel": best,
            "channels": channels,
            "atrial_fibrillation": tables.ANSWER_CODES[fibrillation],
            "activity": tables.ACTIVITY_CODES[activity],
            "posture": tables.POSTURE_CODES[posture],
            "breathing_rate_per_min": rounded(breathing, 1),
        }


def beat(row: Row) -> Entry:
    time_s, valid, rr_s, kind = row
    return {
        "time_s": rounded(time_s, 4),
        "valid": valid,
        "rr_s": rounded(rr_s, 4),
        "kind": tables.BEAT_CODES[kind],
    }


def gap(row: Row) -> Entry:
    start_s, end_s, samples = row
    return {**stretch(start_s, end_s), "samples": samples}


def hrv(row: Row) -> Entry:
    start_s, end_s, beat_share, *figures, reason = row
    return {
        **stretch(start_s, end_s),
        "beat_share": rounded(beat_share, 4),
        **{name: rounded(value, 2) for name, value in zip(tables.HRV_FIGURES, figures, strict=True)},
        "reason": tables.REASON_CODES[reason],
    }


def rhythm(summary: RhythmSummary) -> Entry:
    return {
        "readable_share": rounded(summary.readable_share, 4),
        "beats": summary.beats,
        "atrial_fibrillation_share": rounded(summary.atrial_fibrillation_share, 4),
        "longest_pause_s": rounded(summary.longest_pause_s, 4),
        "longest_run": summary.longest_run and _run(summary.longest_run),
        "fastest_run": summary.fastest_run and _run(summary.fastest_run),
    }


def _run(run: VentricularRun) -> Entry:
    return {**stretch(run.start_s, run.end_s), "beats": run.beats, "rate_bpm": rounded(run.rate_bpm, 1)}
