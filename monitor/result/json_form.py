"""Rows of the tables -> the entries of the result JSON. Rounding and null for NaN happen here alone."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from monitor.result import tables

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
    for start_s, end_s, heart_rate_bpm, _, _, _, best, count in rows:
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
        }


def beat(row: Row) -> Entry:
    time_s, valid, rr_s = row
    return {"time_s": rounded(time_s, 4), "valid": valid, "rr_s": rounded(rr_s, 4)}


def gap(row: Row) -> Entry:
    start_s, end_s, samples = row
    return {**stretch(start_s, end_s), "samples": samples}


def hrv(row: Row) -> Entry:
    start_s, end_s, beat_share, *figures = row
    return {
        **stretch(start_s, end_s),
        "beat_share": rounded(beat_share, 4),
        **{name: rounded(value, 2) for name, value in zip(tables.HRV.fields[3:], figures, strict=True)},
    }
