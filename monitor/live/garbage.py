"""Nearly all that samples leave behind is freed by its count, so looking for cycles seldom finds any."""

import gc

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # Python's own 700 costs 6 % of the CPU


def collect_garbage_seldom() -> None:
    """What exists by now stays for good, and is never looked at again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
