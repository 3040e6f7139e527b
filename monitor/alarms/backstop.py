"""The backstop: whoever is on duty has a trusted heart rate, or an alarm that is active.

It reads only what the tile shows, on the steady clock, so no fault of a session, decoder or analysis can get
past it. Every known trouble raises an alarm of its own sooner.
"""

_GRACE_S = 5.0  # beyond `poor_signal_s`

ADVICE = "Check the wearer: no heart rate has been read for some time. Then check the patch."


class Backstop:
    """Counts the time without a trusted rate. Time off duty, or while the monitor starts, does not count."""

    def __init__(self, now_s: float, rateless_s: float = 0.0) -> None:
        self.rateless_s = rateless_s
        self._looked_at_s = now_s

    def update(self, now_s: float, *, shows_rate: bool, counts: bool) -> None:
        elapsed_s, self._looked_at_s = now_s - self._looked_at_s, now_s
        self.rateless_s = 0.0 if shows_rate else self.rateless_s + elapsed_s * counts

    def is_missed(self, poor_signal_s: float) -> bool:
        """Whether the rate has been away so long that ours would follow an alarm which cleared now."""
        return self.rateless_s >= poor_signal_s

    def is_overdue(self, poor_signal_s: float) -> bool:
        return self.rateless_s >= poor_signal_s + _GRACE_S
