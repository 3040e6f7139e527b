"""One line of text a sample, as Arduino sketches for the AD8232 print them; `!` says the leads are off.

A line may hold several numbers, of which `channels` picks the ECG. A line that begins with a letter or
`#` is a message and takes no sample's place; any other unreadable line is one lost sample.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from drivers.errors import ConfigError
from drivers.protocols.decoder import Decoder, Frame, Options, Output, Skip, scaled_format

_LONGEST_LINE_BYTES = 256
_LINE_END = re.compile(rb"[\r\n]")
_SEPARATOR = re.compile(rb"\s*[,;]\s*|\s+")
_NUMBER = re.compile(rb"[+-]?(\d{1,15}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?")
# What Arduino prints for a float that it cannot show.
_NOT_A_NUMBER = (b"nan", b"inf", b"ovf")


@dataclass(slots=True)
class _Run:
    lead_off: bool
    lost_before: int
    rows: list[list[float]] = field(default_factory=list)


class TextDecoder(Decoder):
    options = frozenset({"rate_hz", "channels", "unit", "uv_per_count", "range"})
    hint = "the sketch must print one number a line; on a serial port check baud (SparkFun's uses 9600)"

    def __init__(self, options: Options) -> None:
        if options.rate_hz is None:
            raise ConfigError("text lines carry no sample rate: set rate_hz to the rate of the sketch")
        self.format = scaled_format(options, options.rate_hz)
        self._scale = options.uv_per_count or 1.0
        self._columns = options.channels
        self._line = b""
        self._mid_line = True  # the link may have come up in the middle of a number
        self._lost: int | None = None  # None until the first sample

    def feed(self, data: bytes, characteristic: str = "") -> list[Output]:
        *lines, rest = _LINE_END.split(self._line + data)
        self._line = rest[: _LONGEST_LINE_BYTES + 1]
        if lines and self._mid_line:
            lines, self._mid_line = lines[1:], False
        skips: list[Output] = []
        runs: list[_Run] = []
        for whole_line in lines:
            line = whole_line.strip() if len(whole_line) <= _LONGEST_LINE_BYTES else b"?"
            if not line or line[:1] == b"#" or (line[:1].isalpha() and line not in _NOT_A_NUMBER):
                continue
            lead_off = line == b"!"
            row = [math.nan] * len(self._columns or (1,)) if lead_off else self._numbers(line)
            if row is None:
                skips.append(Skip("malformed"))
                self._lost = None if self._lost is None else self._lost + 1
                continue
            if not runs or self._lost or runs[-1].lead_off != lead_off:
                runs.append(_Run(lead_off, self._lost or 0))
            runs[-1].rows.append(row)
            self._lost = 0
        return skips + [
            Frame(np.array(run.rows).T * self._scale, lead_off=run.lead_off, lost_before=run.lost_before)
            for run in runs
        ]

    def _numbers(self, line: bytes) -> list[float] | None:
        fields = _SEPARATOR.split(line.rstrip(b",;"))
        if not all(map(_NUMBER.fullmatch, fields)) or len(fields) < max(self._columns or (1,)):
            return None
        if self._columns is None and len(fields) > 1:
            # The first column is as often a time as a voltage.
            self.hint = (
                f"each line holds {len(fields)} numbers: set channels to the ECG's column, such as [2]"
            )
            return None
        return [float(fields[column - 1]) for column in self._columns or (1,)]
