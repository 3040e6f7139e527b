"""Asystole: no QRS for some seconds on a line that is attached, arriving and quiet enough to show one."""

import math
from collections import deque

from monitor.analysis.beats.channel_second import KNOCK_SHIFT, ChannelSecond, DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.detector import LAG_S

# Shares of the wearer's QRS height.
_QUIET_SPREAD = 0.35
_LOOSE_HUM = 0.12
_KNOCK_SPREAD = 4.0

# An amplifier can be blind this long after an electrode's step. But a collapse begins with a knock too,
# and its asystole must be raised within 20 s of a knock that is noticed up to 2 s late.
_RECOVERY_S = 18
_BEATLESS_AFTER_KNOCK_S = 3.0
_SURE_FAINT_BEAT = 0.9
_LIKELY_FAINT_BEAT = 0.65
# Lost samples may hide a beat, so this many times their length is not counted. More loss starts anew.
_LOSS_WEIGHT = 3
_MOST_LOST = 0.6


class AsystoleRule:
    __slots__ = ("_beat_s", "_faint", "_hum_with_beats", "_knocked_s", "_quiet_since_s", "silent_since_knock")

    def __init__(self, channels: int) -> None:
        self._quiet_since_s = 0.0
        self._beat_s = -math.inf
        self._faint: deque[Detection] = deque(maxlen=3)
        self._hum_with_beats = [0.0] * channels
        self._knocked_s = [-math.inf] * channels
        self.silent_since_knock = False  # no beat has followed a knock; it is too soon to call it asystole

    def update(self, limit_s: float, now_s: float, second: DetectorSecond, fibrillating: bool) -> bool:
        decided_s = now_s - LAG_S
        # Of the channels that would show a QRS: the least loss, and whether all are quiet.
        witnesses, lost, faint, still_quiet = [], 1.0, True, True
        for number, channel in enumerate(second.channels):
            if self._is_witness(number, channel, bool(second.detections)):
                witnesses.append(number)
                quiet_spread = _QUIET_SPREAD * channel.qrs_height
                lost = min(lost, channel.lost)
                faint &= channel.spread < quiet_spread
                still_quiet &= channel.newest_spread < quiet_spread and not channel.newest_dead
        if not witnesses or fibrillating:
            self._quiet_since_s = decided_s
        elif lost:
            self._quiet_since_s = min(decided_s, self._quiet_since_s + min(1.0, _LOSS_WEIGHT * lost))
        self._note_knocks(now_s, second.channels)
        # A channel that was knocked as the beats stopped may be blind still.
        blind = True
        for number in witnesses:
            blind &= self._beat_s - 1 <= self._knocked_s[number] > now_s - _RECOVERY_S

        paused = False
        for detection in second.detections:
            if not (witnesses and faint) or self._counts_though_faint(detection):
                paused |= self._ends_a_pause(limit_s, detection)
                self._quiet_since_s = max(self._quiet_since_s, detection.time_s)
                self._beat_s = detection.time_s
        # The newest second is not decided yet; where it is plainly empty, there is no need to wait for that.
        until_s = now_s if witnesses and still_quiet else decided_s
        self.silent_since_knock = (
            blind
            and bool(witnesses)
            and not fibrillating
            and until_s - self._beat_s >= _BEATLESS_AFTER_KNOCK_S
        )
        return not blind and (paused or until_s - self._quiet_since_s >= limit_s)

    def finish(self, limit_s: float, detections: list[Detection]) -> bool:
        """Whether the first of a session's last beats ends a pause."""
        paused = bool(detections) and self._ends_a_pause(limit_s, detections[0])
        self._quiet_since_s = math.inf if detections else self._quiet_since_s
        return paused

    def _ends_a_pause(self, limit_s: float, detection: Detection) -> bool:
        is_late = detection.time_s - self._quiet_since_s >= limit_s
        return is_late and detection.rr_s is not None and min(self._knocked_s) < self._beat_s - 1

    def _is_witness(self, number: int, channel: ChannelSecond, has_beats: bool) -> bool:
        """Whether this channel would show a QRS, if there were one."""
        if channel.strongest_beat > 0.8:
            self._hum_with_beats[number] += 0.2 * (channel.newest_hum - self._hum_with_beats[number])
        height = channel.qrs_height
        if not height or channel.newest_doubted or not channel.broken == channel.lost <= _MOST_LOST:
            return False
        # An electrode that lets go takes the QRS with it and brings mains in.
        if not has_beats and channel.newest_hum > max(_LOOSE_HUM * height, 4 * self._hum_with_beats[number]):
            return False
        explained = has_beats or channel.spread < height or channel.readable > 0.9
        return (channel.readable > 0.5 and explained) or channel.spread < _QUIET_SPREAD * height

    def _note_knocks(self, now_s: float, channels: list[ChannelSecond]) -> None:
        for number, channel in enumerate(channels):
            knock = max(channel.newest_shift / KNOCK_SHIFT, channel.newest_spread / _KNOCK_SPREAD)
            # Only the first knock of a silence counts, and none that comes when asystole is already due.
            if (
                knock > channel.qrs_height > 0
                and self._knocked_s[number] <= self._beat_s + 1
                and now_s - self._quiet_since_s < 4
            ):
                self._knocked_s[number] = now_s

    def _counts_though_faint(self, detection: Detection) -> bool:
        """A P wave or a ripple must not restart the count. A sure beat does, or likely ones in step."""
        self._faint.append(detection)
        intervals_s = [each.rr_s or math.inf for each in self._faint]
        in_step = len(intervals_s) == 3 and max(intervals_s) < min(2.0, 1.25 * min(intervals_s))
        likely = min(each.confidence for each in self._faint) > _LIKELY_FAINT_BEAT
        return detection.confidence >= _SURE_FAINT_BEAT or (in_step and likely)
