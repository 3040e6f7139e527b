"""Whether a device's numbers are fresh: from the age of its samples, and of their analysis.

One rule serves twice. With a short patience it withdraws the numbers, and with the device's `no_data_s` it
raises that alarm and gives its cause. So a device has fresh numbers or, within its limit, says why not.
"""

from typing import Literal, NamedTuple

from monitor.alarms.arrivals import LATE_S, Timing

Freshness = Literal["live", "behind", "silent", "delayed", "late", "empty", "unanalysed", "lossy", "faulty"]

# A stream that stops is not shown as live for longer than this, however patient its no_data limit.
_STALE_AFTER_S = 3.0
# Samples that end a silence are given this long to be analysed.
_ANALYSIS_S = 3.0

ADVICE: dict[Freshness, str] = {
    "behind": "The monitor is behind its data, which is kept. Watch the wearer directly.",
    "silent": "Nothing is arriving. Check that the patch is on, charged and in range.",
    "delayed": "Its data arrives late, and its alarms as late. Check the link and the patch's clock.",
    "late": "Only old data is arriving. Check the link and the patch's clock.",
    "empty": "Its messages hold no samples. Restart the patch.",
    "unanalysed": "Its data is stored, but is not being analysed. Watch the wearer directly; see the log.",
    "lossy": "Nearly all of its samples are lost on the way. Move the patch closer to its receiver.",
}


class Ages(NamedTuple):
    """In seconds. The first three are net of the device's usual time between messages."""

    message_s: float  # since any message
    on_time_s: float  # since samples that came on time
    analysed_s: float  # of the newest sample that has been analysed
    waiting_s: float  # since the arrival of the oldest that has not; 0 if there is none
    behind_s: float  # of the monitor, if it reads from a stream; the others include it
    timing: Timing  # of the newest message
    is_lossy: bool  # the analysis has had next to no samples for `no_data_s` of signal


def judge(ages: Ages, patience_s: float) -> Freshness:
    """The first row that holds."""
    if ages.on_time_s > patience_s:
        if ages.on_time_s - ages.behind_s <= patience_s and ages.behind_s > 1:
            return "behind"
        if ages.message_s > patience_s:
            return "silent"
        return "empty" if ages.timing == "live" else ages.timing
    if ages.analysed_s > max(patience_s, LATE_S) and ages.waiting_s > _ANALYSIS_S:
        return "unanalysed" if ages.waiting_s - ages.behind_s > _ANALYSIS_S else "behind"
    return "lossy" if ages.is_lossy else "live"


def judge_numbers(ages: Ages, no_data_s: float, *, paced: bool) -> Freshness:
    # A burst is given the whole limit, as its analysis may only now be under way.
    freshness = judge(ages, min(no_data_s, _STALE_AFTER_S) if paced else no_data_s)
    if freshness != "live":
        return freshness
    return ages.timing if ages.timing != "live" or ages.analysed_s <= LATE_S else "unanalysed"
