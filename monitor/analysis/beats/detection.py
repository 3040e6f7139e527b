"""A QRS complex as the detector hands it on."""

from dataclasses import dataclass

from monitor.analysis.signals import Samples

# 256 ms before the R peak and 394 ms after it, at the analysis rate.
SHAPE_BEFORE = 66
SHAPE_AFTER = 101


@dataclass(slots=True, eq=False)
class Detection:
    time_s: float  # of the R peak, interpolated between samples
    rr_s: float | None  # None for the first beat and across a gap
    channel: int
    confidence: float  # 0-1, that this is a beat
    readable: float  # 0-1, that the signal around it can be read
    ventricular: float  # 0-1, that it began in the ventricles
    shape: Samples  # 0.6-45 Hz, any scale and polarity, the R peak at SHAPE_BEFORE
    rr_trusted: bool = True  # no beat is likely to be missed or invented in `rr_s`
    paced: float = 0.0  # 0-1, that a pacemaker drove the ventricles
    likeness: float = 0.0  # 0-1, to the wearer's usual QRS

    @property
    def doubt(self) -> float:
        """0-1, that noise made it. The wearer's own shape halves that, and a clear line has no noise."""
        return 0.0 if self.readable > 0.995 else (1 - self.confidence) * (1 - self.likeness / 2)

    @property
    def may_be_noise(self) -> bool:
        return self.confidence * self.readable < 0.8
