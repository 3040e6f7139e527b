"""The public recordings, in the analysis form and with what is known about each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import detrend

from drivers.errors import InputError
from monitor.analysis.signals import DELAY_S, RATE_HZ, Flags, Samples
from monitor.analysis.stream.conditioner import condition
from monitor.training.data import splits
from monitor.training.data.wfdb_library import wfdb

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
VENTRICULAR_RHYTHMS = frozenset({"VT", "VF", "VFL", "VFIB"})
UNKNOWN = -1
# The kinds of beat, beside 0 for a conducted one. The last may be conducted or paced.
VENTRICULAR, PACED, NOT_VENTRICULAR = 1, 2, 3
MISSING = -32768
_CINC2011_COUNTS_PER_MV = 200
# False alarms of their kind, in which both leads look like fibrillation. Model-labelled, from plots.
FIBRILLATION_LIKE = frozenset({"a145l", "a539l", "v540s"})
# A complete heart block in whose sharp P waves the detector sees beats. Model-labelled, from a plot.
_ESCAPE_BEATS_S = {"b187l": (20.6, 23.88, 27.13, 30.37, 33.66, 36.93)}

Labels = NDArray[np.int8]  # one a sample: 1, 0 or UNKNOWN


@dataclass(frozen=True, slots=True)
class Strip:
    """A recording as its source has it, for the core to analyse."""

    person: str
    samples: NDArray[np.float64]  # (channels, count), mV
    rate_hz: float
    usable: bool = True


@dataclass(slots=True)
class Lead:
    """One channel of one recording, ready to learn from."""

    person: str
    samples: Samples
    flags: Flags
    ventricular: Labels
    readable: Labels
    beats_known: NDArray[np.bool_]
    unlabellable: NDArray[np.bool_]  # where the model's word on the beats is not taken
    beats: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))  # positions in samples
    beat_kinds: Labels = field(default_factory=lambda: np.empty(0, np.int8))
    beats_annotated: bool = False
    usable: bool | None = None  # a label for the whole strip
    # The seconds that are not ventricular, and that the model finds unreadable or takes for ventricular.
    troubled: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))

    def annotate(self, times_s: NDArray[np.float64], kinds: NDArray[np.integer]) -> None:
        self.beats, self.beat_kinds = (times_s + DELAY_S) * RATE_HZ, kinds.astype(np.int8)
        self.beats_annotated = True

    def are(self, *, ventricular: bool) -> NDArray[np.bool_]:
        """Which of the beats are known to be ventricular, or known not to be and perhaps conducted."""
        kinds = self.beat_kinds
        return np.asarray(kinds == VENTRICULAR if ventricular else (kinds == 0) | (kinds == NOT_VENTRICULAR))


def likeness(lead: Lead, beats: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each beat's correlation with the median of them all, at the best of a few shifts."""
    reach = beats.astype(int)[:, None, None] + np.arange(-4, 5, 2)[:, None] + np.arange(-24, 40)
    shapes = detrend(lead.samples.take(reach, mode="clip"))
    shapes /= np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-9
    usual = np.median(shapes[:, 2], axis=0)
    return np.asarray((shapes @ usual).max(axis=1) / (np.linalg.norm(usual) + 1e-9))


def require(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} is missing: run `patchwatch data`, or set PATCHWATCH_DATA to where it is")
    return path


def millivolts(microvolts: NDArray[np.int16]) -> NDArray[np.float64]:
    return np.where(microvolts == MISSING, np.nan, microvolts / 1000)


def new_lead(person: str, samples: NDArray[np.float64], rate_hz: float, usable: bool | None = None) -> Lead:
    signal, flags = condition(samples, rate_hz)
    size = signal.size
    return Lead(
        person, signal, flags, np.zeros(size, np.int8), np.full(size, UNKNOWN, np.int8), np.zeros(size, bool),
        np.zeros(size, bool), usable=usable,
    )  # fmt: skip


def read_record(path: Path) -> Strip:
    require(path.with_suffix(".hea"))
    record = wfdb().rdrecord(str(path))
    return Strip(path.name, np.ascontiguousarray(record.p_signal.T), float(record.fs))


def reference_beats(path: Path) -> tuple[NDArray[np.float64], NDArray[np.str_]]:
    """The annotated beats' times in seconds, and their symbols."""
    notes = wfdb().rdann(str(path), "atr")
    is_beat = [symbol in BEAT_SYMBOLS for symbol in notes.symbol]
    return notes.sample[is_beat] / wfdb().rdheader(str(path)).fs, np.array(notes.symbol)[is_beat]


def _stretches(path: Path, symbol: str) -> Iterator[tuple[float, float, str, int]]:
    header, notes = wfdb().rdheader(str(path)), wfdb().rdann(str(path), "atr")
    marks = [i for i, each in enumerate(notes.symbol) if each == symbol]
    ends = [*notes.sample[marks[1:]], header.sig_len]
    for i, end in zip(marks, ends, strict=False):
        yield notes.sample[i] / header.fs, end / header.fs, notes.aux_note[i].strip("\0( "), notes.subtype[i]


def rhythms(path: Path) -> list[tuple[float, float, str]]:
    """Start, end and name of each annotated rhythm."""
    return [(start_s, end_s, name) for start_s, end_s, name, _ in _stretches(path, "+")]


def noisy_stretches(path: Path, channel: int) -> list[tuple[float, float, bool]]:
    """Start and end of each stretch annotated as noisy, and whether it is unreadable too."""
    return [
        (start_s, end_s, bool(code & (0x10 << channel)))
        for start_s, end_s, _, code in _stretches(path, "~")
        if code & (0x11 << channel)
    ]


def between(start_s: float, end_s: float) -> slice:
    """The samples of a lead that show these seconds of its recording."""
    return slice(int((start_s + DELAY_S) * RATE_HZ), int((end_s + DELAY_S) * RATE_HZ))


def mitdb_leads(data_dir: Path, part: splits.Part) -> Iterator[Lead]:
    for name in splits.MITDB[part]:
        path = data_dir / "mitdb" / name
        strip, (times_s, symbols) = read_record(path), reference_beats(path)
        for channel, samples in enumerate(strip.samples):
            lead = new_lead(name, samples, strip.rate_hz)
            groups = [np.isin(symbols, list(group)) for group in ("VEr", "/", "FfQ?")]
            lead.annotate(times_s, np.select(groups, [VENTRICULAR, PACED, UNKNOWN], 0))
            lead.beats_known[:] = True
            lead.readable[:] = 1
            for start_s, end_s, unreadable in noisy_stretches(path, channel):
                # The beats were annotated on the first channel; in the second, noise often hides them.
                lead.beats_known[between(start_s, end_s)] = channel == 0
                if channel or unreadable:
                    lead.readable[between(start_s, end_s)] = 0 if unreadable else UNKNOWN
            for start_s, end_s, rhythm in rhythms(path):
                if rhythm in VENTRICULAR_RHYTHMS or rhythm == "IVR":
                    lead.ventricular[between(start_s, end_s)] = 1 if rhythm == "VFL" else UNKNOWN
            yield lead


def vfdb_leads(data_dir: Path, part: splits.Part) -> Iterator[Lead]:
    for name in splits.VFDB[part]:
        path = data_dir / "vfdb" / name
        strip = read_record(path)
        for samples in strip.samples:
            lead = new_lead(name, samples, strip.rate_hz)
            for start_s, end_s, rhythm in rhythms(path):
                stretch = between(start_s, end_s)
                if rhythm in VENTRICULAR_RHYTHMS:
                    lead.ventricular[stretch] = lead.readable[stretch] = 1
                    lead.unlabellable[stretch] = rhythm != "VT"
                elif rhythm in ("ASYS", "HGEA", "VER", "NOISE"):
                    lead.ventricular[stretch] = UNKNOWN
            yield lead


def cinc2011_strips(data_dir: Path, part: splits.Part) -> list[Strip]:
    with np.load(require(data_dir / "cinc2011_leads.npz")) as arrays:
        rows = zip(arrays["record"], arrays["samples"], arrays["unusable"], strict=True)
        return [
            Strip(str(person), samples[None] / _CINC2011_COUNTS_PER_MV, 500.0, not unusable)
            for person, samples, unusable in rows
            if splits.part_of(person) == part
        ]


def cinc2017_strips(data_dir: Path, part: splits.Part) -> list[Strip]:
    with np.load(require(data_dir / "cinc2017_strips.npz")) as arrays:
        rows = zip(
            arrays["record"],
            np.split(arrays["samples"], arrays["offsets"][1:-1]),
            arrays["label"],
            strict=True,
        )
        return [
            Strip(str(person), samples[None] / 1000, 300.0, bool(label != "~"))
            for person, samples, label in rows
            if splits.part_of(person) == part
        ]


def cinc2015_alarms(data_dir: Path, part: splits.Part) -> list[tuple[Strip, str, bool]]:
    """The 40 s before each alarm, its kind, and whether it was true."""
    with np.load(require(data_dir / "cinc2015_alarms.npz")) as arrays:
        rows = zip(arrays["record"], arrays["samples"], arrays["kind"], arrays["true_alarm"], strict=True)
        return [
            (Strip(str(person), millivolts(raw), 250.0), str(kind), bool(true))
            for person, raw, kind, true in rows
            if splits.part_of(person) == part
        ]


def strip_leads(strips: list[Strip], labelled: bool = True) -> list[Lead]:
    return [
        new_lead(each.person, samples, each.rate_hz, each.usable if labelled else None)
        for each in strips
        for samples in each.samples
    ]


def cinc2015_leads(data_dir: Path, part: splits.Part) -> Iterator[Lead]:
    for strip, kind, true in cinc2015_alarms(data_dir, part):
        for samples in strip.samples:
            lead = new_lead(strip.person, samples, strip.rate_hz)
            if true and kind in ("ventricular_rhythm", "tachycardia"):
                lead.ventricular[:] = UNKNOWN
                lead.ventricular[between(37, 40)] = 1 if kind == "ventricular_rhythm" else UNKNOWN
            if strip.person in FIBRILLATION_LIKE:
                lead.ventricular[:] = UNKNOWN
            # What looks like a beat in a true asystole is a P wave or a pacemaker's spike.
            lead.unlabellable[between(25, 40)] = true and kind in ("asystole", "ventricular_rhythm")
            if beats_s := _ESCAPE_BEATS_S.get(strip.person):
                lead.annotate(np.array(beats_s), np.full(len(beats_s), UNKNOWN))
                lead.beats_known[between(19, 39)] = lead.readable[between(19, 39)] = 1
            yield lead


def noise_stretches(data_dir: Path, name: str, part: splits.Part) -> list[Samples]:
    """Both channels of the noise record `bw`, `ma` or `em`, cut to the seconds that belong to `part`."""
    strip = read_record(data_dir / "nstdb" / name)
    channels = [condition(samples, strip.rate_hz)[0] for samples in strip.samples]
    return [
        each[between(start_s + 1, end_s - 1)]
        for each in channels
        for start_s, end_s in splits.NOISE_SPANS_S[part]
    ]
