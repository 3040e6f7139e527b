"""ProtoCentral boards, in the framing of the vendor's OpenView program.

Boards share packet types, so the board is configured, never guessed. Only the ECG field is read:
the vendor's sources disagree on the others. There is no checksum and no counter, so a torn packet is
the only loss that shows in the bytes.
"""

import struct
from dataclasses import dataclass

import numpy as np

from drivers.errors import ConfigError
from drivers.protocols.decoder import Decoder, Frame, Options, Output, Skip, scaled_format


@dataclass(frozen=True, slots=True)
class _Board:
    baud: int
    rate_hz: int
    packet_type: int
    payload_bytes: int
    ecg: struct.Struct  # at the start of the payload
    limits: tuple[int, int] | None = None


_BOARDS = {
    "ads1292r": _Board(57600, 125, 2, 9, struct.Struct("<h"), (-(2**15), 2**15 - 1)),
    "max30001": _Board(57600, 128, 2, 12, struct.Struct("<i"), (-(2**17), 2**17 - 1)),
    "max30003": _Board(115200, 128, 2, 12, struct.Struct("<i")),
    "healthypi5": _Board(115200, 128, 2, 22, struct.Struct("<i")),
    "healthypi5_batch": _Board(115200, 125, 3, 50, struct.Struct("<8i")),
}


class ProtoCentralDecoder(Decoder):
    options = frozenset({"board", "rate_hz", "uv_per_count", "range"})
    hint = "check board and baud, and that the board runs the vendor's OpenView sketch"

    def __init__(self, options: Options) -> None:
        if options.board not in _BOARDS:
            raise ConfigError(f"set board to one of {', '.join(_BOARDS)}")
        self._board = board = _BOARDS[options.board]
        self.baud = board.baud
        self.format = scaled_format(options, options.rate_hz or board.rate_hz, board.limits)
        self._scale = options.uv_per_count or 1.0
        self._header = struct.pack("<BBHB", 0x0A, 0xFA, board.payload_bytes, board.packet_type)
        self._buffer = b""
        self._skipped_bytes = 0
        self._seen_packet = False  # until then, other bytes are the sketch's greeting

    def feed(self, data: bytes, characteristic: str = "") -> list[Output]:
        buffer = self._buffer + data
        outputs: list[Output] = []
        runs: list[tuple[int, list[int]]] = []  # samples lost before, and counts
        body_bytes = len(self._header) + self._board.payload_bytes
        at = 0
        while (start := buffer.find(self._header, at)) >= 0:
            self._skipped_bytes += start - at
            at = start
            footer = buffer[at + body_bytes : at + body_bytes + 2]
            if footer in (b"", b"\x00"):
                break
            if footer != b"\x00\x0b" and footer[0] != 0x0B:
                self._skipped_bytes += 1
                at += 1
                continue
            counts = self._board.ecg.unpack_from(buffer, at + len(self._header))
            packet_bytes = body_bytes + (1 if footer[0] else 2)
            if self._skipped_bytes and self._seen_packet:
                outputs.append(Skip("garbage"))
                runs.append((-(-self._skipped_bytes // packet_bytes) * len(counts), []))
            elif not runs:
                runs.append((0, []))
            runs[-1][1].extend(counts)
            self._skipped_bytes, self._seen_packet = 0, True
            at += packet_bytes
        else:
            kept_from = max(at, len(buffer) - len(self._header) + 1)
            self._skipped_bytes += kept_from - at
            at = kept_from
        self._buffer = buffer[at:]
        frames = [Frame(np.array([run], np.float64) * self._scale, lost_before=lost) for lost, run in runs]
        return [*outputs, *frames]
