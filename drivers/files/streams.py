"""Which of a file's streams or sheets, each with rows of its own, holds the ECG."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from drivers.errors import InputError
from drivers.files.channels import Signal, is_named_ecg, is_named_otherwise, listed, words
from drivers.files.recording import Hints


@dataclass(frozen=True, slots=True)
class Stream:
    labels: Sequence[str]  # what the file calls it, such as its name, its type and its device
    signals: Sequence[Signal]
    rows: int

    @property
    def name(self) -> str:
        return " ".join(dict.fromkeys(filter(None, self.labels))) or listed(self.signals)


def choose_stream(streams: Sequence[Stream], hints: Hints) -> tuple[int, Hints, list[str]]:
    """Its position, the hints that are left for its columns, and warnings. `--channel` may name it."""
    wanted = {words(name) for name in hints.channels}

    def own_names(stream: Stream) -> set[str]:
        return {words(label) for label in (*stream.labels, stream.name)}

    def merit(stream: Stream) -> tuple[int, bool, bool]:
        labels = [Signal(label) for label in stream.labels]
        return (
            len(wanted & (own_names(stream) | {words(signal.name) for signal in stream.signals})),
            any(map(is_named_ecg, [*labels, *stream.signals])),
            not (any(map(is_named_otherwise, labels)) or all(map(is_named_otherwise, stream.signals))),
        )

    filled = [at for at, stream in enumerate(streams) if stream.rows > 1]
    if not filled:
        raise InputError("the file is empty of samples: no rows of numbers were found in it")
    # A few rows about an ECG, such as its settings, are not the ECG.
    longest = max(streams[at].rows for at in filled)
    at = max(
        filled, key=lambda at: (streams[at].rows >= min(longest, 100), merit(streams[at]), streams[at].rows)
    )
    chosen = streams[at]
    if not (wanted or any(merit(chosen))):
        names = listed([Signal(streams[at].name) for at in filled])
        raise InputError(f"no ECG among {names}: if one of them is, name it with --channel")
    rivals = [
        Signal(stream.name)
        for stream in streams
        if stream is not chosen
        and stream.rows >= 100
        and merit(stream)[:2] == merit(chosen)[:2]
        and any(merit(stream))
    ]
    warning = f"{chosen.name} is analysed, and not {listed(rivals)}: choose with --channel"
    only_of_stream = own_names(chosen) - {words(signal.name) for signal in chosen.signals}
    left = tuple(name for name in hints.channels if words(name) not in only_of_stream)
    return at, replace(hints, channels=left), [warning] if rivals else []
