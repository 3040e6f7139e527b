"""Chunks <-> compressed bytes, bit for bit, whatever the values.

Format 1, deflated as a whole: one line of JSON, then the values of all runs as integers, differenced,
zigzagged and split into byte planes. The JSON lists the runs (consecutive chunks that agree in all but
their samples) and says how an integer becomes a float again:

    decimals: n    divide by 10^n: converter counts, and whatever was once printed as text
    table: n       look up among the n floats that precede the planes: counts times any gain
    neither        the integer is the float's bit pattern

Format 2 is format 1 with two more details of a run, `channels_off` and `acc`. The latter gives the count,
rate and offset of its acceleration, whose values are packed in the same way, after those of the ECG.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from drivers.chunk import Acceleration, Chunk
from monitor.model.sessions import SessionRecord
from monitor.store.archive import DamagedError

_FORMAT = 2
_DECIMALS = (0, 3, 6)
_DETAILS = ("time_s", "lead_off", "channels_off", "battery_pct", "range", "heart_rate_bpm", "rr_s")
_read_details = attrgetter(*_DETAILS)
_read_state = attrgetter("lead_off", "channels_off", "battery_pct", "range", "heart_rate_bpm")


def encode(chunks: Mapping[str, Iterable[Chunk]], *, quick: bool = False) -> bytes:
    """Pack the chunks of any number of sessions, by session id. `quick` trades size for time."""
    runs: list[list[Any]] = []
    parts, acc_parts = [np.empty(0)], []
    for session_id, of_session in chunks.items():
        for run in _runs(of_session):
            first = run[0]
            samples = first.samples if len(run) == 1 else np.concatenate([c.samples for c in run], axis=1)
            runs.append([session_id, first.index, *samples.shape, _details(first)])
            parts.append(samples.ravel())
            if first.acc:
                acc_parts.append(first.acc.samples_mg.ravel())
    header, body = _pack(np.concatenate(parts), quick)
    if acc_parts:
        acc_form, acc_body = _pack(np.concatenate(acc_parts, dtype=np.float64), quick)
        header["acc"], body = {"from_byte": len(body), **acc_form}, body + acc_body
    line = to_json({"runs": runs, **header}, fallback=float)
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE) if quick else zlib.compressobj(4)
    return bytes([_FORMAT]) + packer.compress(b"".join((line, b"\n", body))) + packer.flush()


def decode(data: bytes, sessions: Mapping[str, SessionRecord]) -> Iterator[tuple[str, Chunk]]:
    """The chunks of the given sessions, each with its session's id."""
    (header, body), acc_values = _inflate(data), np.empty(0)
    if acc_form := header.get("acc"):
        body, acc_values = body[: acc_form["from_byte"]], _to_floats(acc_form, body[acc_form["from_byte"] :])
    values = _to_floats(header, body)
    for session_id, index, channels, count, details in header["runs"]:
        acc_count, *acc_timing = details.pop("acc", [0])
        samples, values = values[: channels * count], values[channels * count :]
        readings, acc_values = acc_values[: 3 * acc_count], acc_values[3 * acc_count :]
        if (session := sessions.get(session_id)) is not None:
            yield (
                session_id,
                Chunk(
                    samples=samples.reshape(channels, count).copy(),
                    rate_hz=session.rate_hz,
                    unit=session.unit,
                    index=index,
                    device=session.device,
                    boot=session.boot,
                    acc=Acceleration(readings.reshape(3, -1).copy(), *acc_timing) if acc_count else None,
                    **{key: tuple(v) if isinstance(v, list) else v for key, v in details.items()},  # type: ignore[arg-type]
                ),
            )


def extent(data: bytes) -> tuple[str, int, int] | None:
    """The session and the range of indexes of a block, by its own account. None if it is empty."""
    if not (runs := _inflate(data)[0]["runs"]):
        return None
    (session_id, first_index, *_), (_, last_index, _, last_count, _) = runs[0], runs[-1]
    return session_id, first_index, last_index + last_count


def _inflate(data: bytes) -> tuple[dict[str, Any], bytes]:
    if data[:1] > bytes([_FORMAT]):
        raise DamagedError("these samples were stored by a newer release: upgrade patchwatch")
    try:
        line, _, body = zlib.decompress(data[1:]).partition(b"\n")
    except zlib.error:
        raise DamagedError(
            "stored samples are damaged: restore a backup, or make them a gap by `patchwatch sessions repair`"
        ) from None
    return json.loads(line), body


def _pack(values: NDArray[np.float64], quick: bool) -> tuple[dict[str, Any], bytes]:
    form, table, integers = _to_integers(values, quick)
    width, planes = _to_planes(integers)
    return {"width": width, **form}, table + planes


def _details(chunk: Chunk) -> dict[str, Any]:
    # Zero is a value; what is absent, false or empty is left out.
    values = zip(_DETAILS, _read_details(chunk), strict=True)
    details = {name: value for name, value in values if value or (value is not False and value == 0)}
    if acc := chunk.acc:
        details["acc"] = [acc.count, acc.rate_hz, acc.offset_s]
    return details


def _runs(chunks: Iterable[Chunk]) -> Iterator[list[Chunk]]:
    run: list[Chunk] = []
    follows_on: object = None  # what the next must be like, to join the run
    for chunk in chunks:
        state = _read_state(chunk)
        if run and ((chunk.index, state) != follows_on or chunk.acc or chunk.rr_s):
            yield run
            run = []
        run.append(chunk)
        # Readings and intervals are timed from their own chunk.
        stands_alone = chunk.acc or chunk.rr_s or not len(chunk.samples)
        follows_on = None if stands_alone else (chunk.end_index, state)
    if run:
        yield run


def _to_integers(values: NDArray[np.float64], quick: bool) -> tuple[dict[str, int], bytes, NDArray[np.int64]]:
    bits = values.view(np.int64)
    with np.errstate(all="ignore"):
        for decimals in _DECIMALS:
            integers = np.rint(values * 10**decimals).astype(np.int64)
            if np.array_equal((integers / 10**decimals).view(np.int64), bits):
                if decimals == 0 or quick:
                    return {"decimals": decimals}, b"", integers
                break  # a table is smaller still if few of the possible values occur
        else:
            decimals = -1
    if not quick:
        # Negative floats' bit patterns fall as their values rise; mirrored, neighbours stay neighbours.
        table, places = np.unique(_mirrored(bits), return_inverse=True)
        if table.size * (4 if decimals < 0 else 16) < values.size:
            return {"table": table.size}, _mirrored(table).astype("<i8").tobytes(), places.astype(np.int64)
    return ({}, b"", bits) if decimals < 0 else ({"decimals": decimals}, b"", integers)


def _mirrored(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def _to_planes(integers: NDArray[np.int64]) -> tuple[int, bytes]:
    steps = integers.copy()
    steps[1:] -= integers[:-1]
    zigzag = ((steps << 1) ^ (steps >> 63)).view(np.uint64).astype("<u8", copy=False)
    width = max(1, (int(zigzag.max(initial=0)).bit_length() + 7) // 8)
    return width, zigzag.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()


def _to_floats(header: dict[str, Any], body: bytes) -> NDArray[np.float64]:
    table = np.frombuffer(body, "<f8", header.get("table", 0))
    planes = np.frombuffer(body[table.nbytes :], np.uint8).reshape(header["width"], -1)
    padded = np.zeros((planes.shape[1], 8), np.uint8)
    padded[:, : header["width"]] = planes.T
    zigzag = padded.view("<u8").ravel()
    integers = np.cumsum(
        (zigzag >> np.uint64(1)).astype(np.int64) ^ -(zigzag & np.uint64(1)).astype(np.int64)
    )
    if "decimals" in header:
        return np.asarray(integers / 10 ** header["decimals"], np.float64)
    return np.asarray(table[integers], np.float64) if "table" in header else integers.view(np.float64)
