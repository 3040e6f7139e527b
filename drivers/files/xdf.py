"""XDF, the recordings of Lab Streaming Layer: the ECG's stream, with its stamps as they were written."""

import gzip
import logging
import logging.handlers
from dataclasses import replace
from pathlib import Path
from typing import Any

from drivers.files.arrays import array_columns
from drivers.files.channels import Signal, is_named_ecg, labelled, with_unique_names
from drivers.files.columns.reading import open_columns
from drivers.files.libraries import read_by_library, require
from drivers.files.recording import Hints, Origin, Recording
from drivers.files.streams import Stream, choose_stream


def open_xdf(path: Path, hints: Hints) -> Recording:
    require("pyxdf", "XDF")
    with read_by_library("XDF"):
        loaded, is_damaged = _load(path)
        loaded = [one for one in loaded if _text(one["info"], "channel_format") != "string"]
        streams = [_described(one["info"], len(one["time_stamps"])) for one in loaded]
        rates_hz = [float(_text(one["info"], "nominal_srate")) for one in loaded]
    at, hints, warnings = choose_stream(streams, hints)
    columns = array_columns(
        with_unique_names([*streams[at].signals, Signal("time stamps", "s")]),
        [*loaded[at]["time_series"].T, loaded[at]["time_stamps"]],
        rates_hz[at] or None,
        Origin(f"XDF, stream {streams[at].name}"),
    )
    recording = open_columns(columns, hints)
    recording.warnings += warnings + ["the file is cut short or damaged: what is whole is read"] * is_damaged
    return recording


def _load(path: Path) -> tuple[list[dict[str, Any]], bool]:
    """The streams, and whether parts were skipped, which pyxdf only logs."""
    import pyxdf

    logger, errors = logging.getLogger("pyxdf"), logging.handlers.BufferingHandler(1 << 30)
    errors.setLevel(logging.ERROR)
    logger.addHandler(errors)
    try:
        with path.open("rb") as file:
            content = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            # Its own smoothing of the stamps would close up losses of under a second.
            streams, _ = pyxdf.load_xdf(content, synchronize_clocks=False, dejitter_timestamps=False)
    finally:
        logger.removeHandler(errors)
    return streams, bool(errors.buffer)


def _described(info: dict[str, Any], rows: int) -> Stream:
    name, kind, count = _text(info, "name"), _text(info, "type"), int(_text(info, "channel_count"))
    channels = _child(_child(info, "desc"), "channels").get("channel", [])
    signals = []
    for at in range(count):
        channel = (channels[at] if len(channels) == count else None) or {}
        signal = labelled(_text(channel, "label") or _text(channel, "name"), _text(channel, "unit"))
        own_kind = _text(channel, "type") or (kind if count == 1 or not signal.name else "")
        sensor = own_kind if is_named_ecg(Signal(own_kind)) else ""
        signals.append(replace(signal, name=signal.name or f"channel {at + 1}", sensor=sensor))
    return Stream((name, kind), signals, rows)


def _child(element: dict[str, Any], name: str) -> Any:
    """pyxdf gives each child of an XML element as a list, with None for an empty one."""
    return next(iter(element.get(name, [])), None) or {}


def _text(element: dict[str, Any], name: str) -> str:
    return str(_child(element, name) or "").strip()
