"""The two clocks that the live monitor reads."""

import time
from collections.abc import Callable
from dataclasses import dataclass


def _since_boot_s() -> float:
    # Unlike `monotonic` it counts a laptop's sleep, after which what waits at the broker is old.
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


@dataclass(frozen=True, slots=True)
class Clock:
    steady: Callable[[], float] = _since_boot_s  # never jumps: every watchdog and time-out
    wall: Callable[[], float] = time.time  # Unix time: labels, and a first look at a patch's stamps
