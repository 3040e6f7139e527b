"""What an analysis has learned of a wearer, for the next one to start from."""

from typing import NamedTuple


class Learned(NamedTuple):
    # On each channel, in the samples' unit; 0 where unknown. Without it, asystole looks like a loose patch.
    qrs_heights: tuple[float, ...] = ()
    # In the accelerometer's axes, and as long as the seconds of walking that bear it out.
    upright: tuple[float, ...] = ()
    # The direction from which the wearer fell, for as long as they have not been seen to get up.
    fell_from: tuple[float, ...] = ()
    still_for_s: int = 0

    def after(self, earlier: "Learned") -> "Learned":
        """With the earlier QRS heights and way up, wherever this knows none."""
        qrs_heights = self.qrs_heights if any(self.qrs_heights) else earlier.qrs_heights
        upright = self.upright if any(self.upright) else earlier.upright
        return Learned(qrs_heights, upright, self.fell_from, self.still_for_s)


NOTHING_LEARNED = Learned()
