"""Prints the accuracy table of docs/methods/accuracy.md: `python -m benchmarks.accuracy`."""

import argparse
from collections.abc import Callable, Sequence

from benchmarks import (
    alarms,
    arrests,
    beat_validity,
    breathing,
    holter,
    noise_type,
    rhythm,
    sessions,
    short_strips,
    sport,
    usable,
)
from benchmarks.analysis import Row
from monitor.training.data.splits import Part


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no-peers", action="store_true", help="leave out NeuroKit2 and SleepECG, the slow part"
    )
    parser.add_argument("--validation", action="store_true", help="score the people that tuning may look at")
    arguments = parser.parse_args()
    part: Part = "validation" if arguments.validation else "test"
    with_peers = not arguments.no_peers
    sections: list[Callable[[], Sequence[Row]]] = [
        lambda: usable.rows(part, with_peers),
        lambda: holter.rows(part, with_peers),
        lambda: short_strips.rows(part),
        lambda: arrests.rows(part),
        lambda: alarms.rows(part),
        lambda: sport.rows(part),
        lambda: breathing.rows(part),
    ]
    if part == "test":
        sections += [noise_type.rows, rhythm.rows, beat_validity.rows, sessions.rows]
    print("| What | patchwatch | Other tools |\n|---|---|---|")
    for section in sections:
        for row in section():
            print("| " + " | ".join([*row, ""][:3]) + " |", flush=True)


if __name__ == "__main__":
    main()
