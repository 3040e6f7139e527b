"""An opened recording, whatever its format."""

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import MAX_RATE_HZ, MIN_RATE_HZ, Chunk, Unit
from drivers.errors import InputError
from drivers.files.channels import Signal
from drivers.files.units import common_unit

Samples = NDArray[np.float64]
# Before which row of the file samples are missing, and how many.
Gaps = list[tuple[int, int]]

_HIGHEST_FILE_RATE_HZ = 20_000.0
# A few bytes can claim years of gap, and every second of it would be analysed.
_MOST_GAP_S = 7 * 86400.0
_RATE_TOLERANCE = 0.02


@dataclass(frozen=True, slots=True)
class Hints:
    """What the user said about a file."""

    rate_hz: float | None = None
    unit: Unit | None = None
    channels: tuple[str, ...] = ()


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError("no such file: check the path") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the file cannot be read: {getattr(error, 'strerror', None) or error}") from None


def rates_agree(one_hz: float, other_hz: float) -> bool:
    return math.isclose(one_hz, other_hz, rel_tol=_RATE_TOLERANCE)


class Recording:
    """The ECG channels of a file. Nothing is held open, and the samples can be read any number of times.

    Made by `open_recording`.
    """

    def __init__(
        self,
        signals: Sequence[Signal],
        pieces: Callable[[], Iterator[Samples]],
        rows: int,
        *,
        rate_hz: float,
        hints: Hints,
        warnings: Sequence[str] = (),
        gaps: Sequence[tuple[int, int]] = (),
    ) -> None:
        if not rows:
            raise InputError("the file is empty: it has a header and no samples")
        self.warnings = list(warnings)
        self.channel_names = tuple(signal.name for signal in signals)
        self.unit, self._scales = common_unit([signal.unit for signal in signals], hints.unit)
        if hints.rate_hz is not None:
            if not rates_agree(hints.rate_hz, rate_hz):
                self.warnings.append(f"read at {hints.rate_hz:g} Hz as asked; the file says {rate_hz:g} Hz")
            rate_hz = hints.rate_hz
        if not MIN_RATE_HZ <= rate_hz <= _HIGHEST_FILE_RATE_HZ:
            raise InputError(
                f"the sample rate is {rate_hz:g} Hz, and an ECG needs {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz: "
                "if the file is wrong about it, give --rate"
            )
        self._averaged = math.ceil(rate_hz / MAX_RATE_HZ)
        self.rate_hz = float(rate_hz) / self._averaged
        if self._averaged > 1:
            self.warnings.append(f"recorded at {rate_hz:g} Hz and averaged down to {self.rate_hz:g} Hz")
        self._pieces = pieces
        rows //= self._averaged
        self._gaps = [
            (row // self._averaged, math.ceil(missing / self._averaged))
            for row, missing in gaps
            if row // self._averaged < rows
        ]
        missing = sum(missing for _, missing in self._gaps)
        if missing > _MOST_GAP_S * self.rate_hz + rows:
            raise InputError("the file's times leave over a week without samples: split it at the long gaps")
        self.duration_s = (rows + missing) / self.rate_hz

    def chunks(self, chunk_s: float = 60.0) -> Iterator[Chunk]:
        """In order, each at most `chunk_s` long. Missing samples are NaN or a jump of the index."""
        size = max(1, round(chunk_s * self.rate_hz))
        with plain_errors():
            for index, samples in self._between_gaps():
                for first in range(0, samples.shape[1], size):
                    part = np.ascontiguousarray(samples[:, first : first + size])
                    yield Chunk(samples=part, rate_hz=self.rate_hz, unit=self.unit, index=index + first)

    def read(self, start_s: float = 0.0, end_s: float | None = None) -> Samples:
        """The samples between two times, as (channels, count), with NaN in gaps."""
        end = round(min(self.duration_s, math.inf if end_s is None else end_s) * self.rate_hz)
        start = max(0, round(start_s * self.rate_hz))
        samples = np.full((len(self.channel_names), max(0, end - start)), np.nan)
        for chunk in self.chunks():
            first, last = max(start, chunk.index), min(end, chunk.end_index)
            if first < last:
                samples[:, first - start : last - start] = chunk.samples[
                    :, first - chunk.index : last - chunk.index
                ]
            if chunk.end_index >= end:
                break
        return samples

    def _between_gaps(self) -> Iterator[tuple[int, Samples]]:
        gaps = self._gaps[::-1]
        row = missing = 0
        for samples in self._scaled_pieces():
            while gaps and gaps[-1][0] < row + samples.shape[1]:
                gap_row, size = gaps.pop()
                yield row + missing, samples[:, : gap_row - row]
                samples, row, missing = samples[:, gap_row - row :], gap_row, missing + size
            yield row + missing, samples
            row += samples.shape[1]

    def _scaled_pieces(self) -> Iterator[Samples]:
        left_over = np.empty((len(self.channel_names), 0))
        for piece in self._pieces():
            with np.errstate(all="ignore"):
                samples = piece * self._scales[:, None]
                if self._averaged > 1:
                    samples = np.hstack([left_over, samples])
                    whole = samples.shape[1] // self._averaged
                    samples, left_over = np.hsplit(samples, [whole * self._averaged])
                    samples = samples.reshape(len(samples), whole, self._averaged).mean(axis=2)
            samples[np.isinf(samples)] = np.nan
            yield samples
