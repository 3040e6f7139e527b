"""Puts the readings of a device without a waveform on a grid of seconds, by the host's clock."""

import numpy as np

from drivers.chunk import Chunk
from drivers.protocols.decoder import Pulse

# Straps report about once a second. A reading speaks for the seconds since the last one, up to this many.
_LONGEST_STEP_S = 3
_MOST_INTERVALS = 64
_HIGHEST_BPM = 300  # the field holds 65535


class PulseGrid:
    def __init__(self) -> None:
        self._origin_s: float | None = None
        self._index = 0
        self._rr_s: tuple[float, ...] = ()
        self._relinked = False

    def unlink(self) -> None:
        self._rr_s, self._relinked = (), self._origin_s is not None

    def push(self, pulse: Pulse, now_s: float) -> Chunk | None:
        """None while the reading's second is taken: its intervals then go with the next."""
        if self._origin_s is None:
            self._origin_s = now_s - 1
        end = round(now_s - self._origin_s)
        is_gap = self._relinked or end - self._index > _LONGEST_STEP_S
        self._rr_s = (pulse.rr_s if is_gap else self._rr_s + pulse.rr_s)[-_MOST_INTERVALS:]
        index = max(end - 1, self._index + 1) if is_gap else self._index
        if end <= index:
            return None
        # Off the skin a strap sends 0, or repeats its last rate.
        is_measured = pulse.contact is not False and 0 < pulse.heart_rate_bpm <= _HIGHEST_BPM
        chunk = Chunk(
            samples=np.empty((0, end - index)),
            rate_hz=1.0,
            unit="adu",
            index=index,
            time_s=self._origin_s + index,
            lead_off=pulse.contact is False,
            heart_rate_bpm=float(pulse.heart_rate_bpm) if is_measured else None,
            rr_s=self._rr_s if is_measured else (),
        )
        self._index, self._rr_s, self._relinked = end, (), False
        return chunk
