"""The first stage of the analysis: from a device's raw seconds through the networks to its beats.

The network is far cheaper on many seconds at once. But what it reads can depend on the QRS height, which is
learned from its outputs for the second before. That height matters only where the signal is much smaller than
the QRS, or the converter is coarse. So seconds are read ahead with the height that is known, and are read
again from the first second in which the true height would have made a difference. The result is always that
of reading one second at a time.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Chunk
from monitor.analysis.beats.arrest_network import SecondOpinion
from monitor.analysis.beats.channel_second import DetectorSecond
from monitor.analysis.beats.detector import BeatDetector, NetworkSeconds
from monitor.analysis.beats.detector_input import new_input_state, prepare_seconds
from monitor.analysis.beats.detector_network import DETECTOR, FRAME_RATE_HZ, OUTPUTS
from monitor.analysis.beats.interval_check import IntervalCheck
from monitor.analysis.compiled import Records
from monitor.analysis.models.network import Call, Stages, load_network
from monitor.analysis.signals import Samples
from monitor.analysis.stream.conditioner import Conditioner
from monitor.analysis.stream.seconds import RawSecond

# Longer stretches cost no less for each second, and more when they must be read again.
_FURTHEST_AHEAD_S = 30


class _Reading(NamedTuple):
    """Seconds that the network has read. The arrays have the axes (channel, second)."""

    seconds: NetworkSeconds
    flat_before: NDArray[np.int64]
    # Any QRS height between these two gives the same reading.
    lowest_height: NDArray[np.float64]
    highest_height: NDArray[np.float64]

    def is_right(self, second: int, assumed: NDArray[np.float64], true: NDArray[np.float64]) -> bool:
        """Whether a second that was read with the `assumed` QRS heights would be the same with the `true`."""
        for channel in range(assumed.size):
            first, other = assumed.item(channel), true.item(channel)
            low, high = self.lowest_height.item(channel, second), self.highest_height.item(channel, second)
            if first != other and not (low < first < high and low < other < high):
                return False
        return True


class _Reader(NamedTuple):
    """All the state that reading a second moves on."""

    conditioner: Conditioner
    input_state: Records
    network_state: Samples
    model_dir: Path | None

    def copy(self) -> "_Reader":
        return _Reader(
            self.conditioner.copy(), self.input_state.copy(), self.network_state.copy(), self.model_dir
        )

    def read(self, seconds: Sequence[RawSecond], qrs_heights: NDArray[np.float64]) -> Stages[_Reading]:
        samples, flags, flat_before, fine_above = self.conditioner.next_seconds(seconds, qrs_heights)
        filtered, scaled, is_read, floorless_below = prepare_seconds(
            samples, flags, self.input_state, qrs_heights
        )
        network, state = load_network(DETECTOR, self.model_dir), self.network_state
        shape = (*is_read.shape, FRAME_RATE_HZ, OUTPUTS)
        if np.count_nonzero(is_read) == is_read.size:
            call = Call(network, (scaled.reshape(len(state), -1), state))
            yield (call,)
            frames, state[:] = call.outputs[0].reshape(shape), call.outputs[1]
        else:
            # The network rests while a channel has no signal, so each channel has a length of its own.
            frames = np.zeros(shape, np.float32)
            calls = {
                channel: Call(
                    network, (scaled[channel, is_read[channel]].reshape(1, -1), state[channel, None])
                )
                for channel in np.flatnonzero(is_read.any(axis=1))
            }
            yield list(calls.values())
            for channel, call in calls.items():
                frames[channel, is_read[channel]] = call.outputs[0].reshape(-1, FRAME_RATE_HZ, OUTPUTS)
                state[channel] = call.outputs[1][0]
        read = NetworkSeconds(samples, flags, filtered, scaled, frames)
        return _Reading(read, flat_before, fine_above, floorless_below)


class DetectionStage:
    """Finds one device's beats, and sums up each of its seconds."""

    __slots__ = ("_ahead_s", "_detector", "_interval_check", "_reader", "_second_opinion", "history")

    def __init__(self, first: Chunk, model_dir: Path | None, qrs_heights: Sequence[float] = ()) -> None:
        channels, state_shape = first.channels, load_network(DETECTOR, model_dir).input_shapes["state"]
        network_state = np.zeros((channels, *state_shape), np.float32)
        conditioner = Conditioner(first.rate_hz, channels)
        self._reader = _Reader(conditioner, new_input_state(channels), network_state, model_dir)
        self._detector = BeatDetector(channels, qrs_heights)
        self._interval_check = IntervalCheck()
        self._second_opinion = SecondOpinion(channels)
        self._ahead_s = 1  # doubles while reading ahead succeeds
        self.history = self._detector.history

    @property
    def qrs_heights(self) -> tuple[float, ...]:
        return tuple(self._detector.qrs_heights.tolist())

    def run(
        self,
        seconds: Sequence[RawSecond],
        on_second: Callable[[RawSecond, DetectorSecond], None] = lambda raw, second: None,
    ) -> Stages[list[DetectorSecond]]:
        """`on_second` is called while each is the newest in `history`, before the second opinion on it."""
        decided: list[DetectorSecond] = []
        heights = self._detector.qrs_heights
        while ahead := seconds[len(decided) : len(decided) + self._ahead_s]:
            assumed = heights.copy()
            unread = self._reader.copy() if len(ahead) > 1 else self._reader
            reading = yield from self._reader.read(ahead, assumed)
            self._ahead_s = min(2 * self._ahead_s, _FURTHEST_AHEAD_S)
            for number, raw in enumerate(ahead):
                if number and not reading.is_right(number, assumed, heights):
                    # Go back, and forward again over the seconds that were read rightly.
                    self._reader, self._ahead_s = unread, 1
                    yield from unread.read(ahead[:number], assumed)
                    break
                decided.append(self._decide(reading, number))
                on_second(raw, decided[-1])
        yield from self._second_opinion.conclude(self._reader.model_dir)
        return decided

    def _decide(self, reading: _Reading, number: int) -> DetectorSecond:
        second = self._detector.next_second(reading.seconds, number)
        for channel, summary in enumerate(second.channels):
            if summary.newest_dead and (earlier := reading.flat_before[channel, number]):
                self.history.mark_flat(channel, earlier)
        self._interval_check.apply(self.history.seconds, second)
        self._second_opinion.note(second, self.history)
        return second
