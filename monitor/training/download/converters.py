"""From a directory of a publisher's files to the arrays that `monitor.training.data` reads."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.io import loadmat
from scipy.signal import resample_poly

from monitor.training.data.corpus import BEAT_SYMBOLS, MISSING
from monitor.training.data.wfdb_library import wfdb
from monitor.training.download.archives import unpack

Arrays = dict[str, ArrayLike]

_ALARM_KINDS = {
    "Asystole": "asystole",
    "Bradycardia": "bradycardia",
    "Tachycardia": "tachycardia",
    "Ventricular_Flutter_Fib": "ventricular_rhythm",
}
_BEFORE_ALARM = slice(260 * 250, 300 * 250)  # every alarm is at 5:00
_AFDB_RHYTHMS = {"AFIB": 1, "AFL": 2, "J": 3}
_AFDB_MS_A_SAMPLE = 4
_HALF_HOUR = 30 * 60 * 128
_TWENTY_MINUTES = 20 * 60 * 125
_UMAFALL_ACCELEROMETER = 0
_UMAFALL_FEWEST_SAMPLES = 10 * 20


def _thousandths(values: NDArray[np.float64]) -> NDArray[np.int16]:
    whole = np.clip(np.round(values * 1000), MISSING + 1, -MISSING - 1)
    return np.where(np.isnan(values), MISSING, whole).astype(np.int16)


def _offsets(pieces: Sequence[NDArray[Any]]) -> NDArray[np.int64]:
    return np.cumsum([0, *map(len, pieces)])


def _record_names(directory: Path) -> list[str]:
    return sorted(header.stem for header in directory.glob("*.hea"))


def cinc2011(directory: Path) -> Arrays:
    """The recorder's own counts, of the records that ECGAssess labelled."""
    unpack(directory / "set-a.tar.gz", r"\d+\.(hea|dat)")
    labels: dict[str, NDArray[np.bool_]] = {}
    for names in directory.glob("*.names"):
        rows = np.loadtxt(names.with_suffix(".labels"), ndmin=2) == 1
        labels.update(zip(names.read_text().split(), rows, strict=True))
    records = sorted(labels)
    counts = [wfdb().rdrecord(str(directory / name), physical=False).d_signal.T for name in records]
    return {
        "samples": np.vstack(counts).astype(np.int16),
        "unusable": np.array([labels[name] for name in records]).reshape(len(records) * 12),
        "record": np.repeat(records, 12),
        "lead": np.tile(np.arange(12), len(records)),
    }


def cinc2017(directory: Path) -> Arrays:
    paths = unpack(directory / "training2017.zip", r"A\d+\.mat")
    labels = dict(csv.reader((directory / "REFERENCE-v3.csv").read_text().split()))
    strips = [loadmat(path)["val"][0].astype(np.int16) for path in paths]
    return {
        "samples": np.concatenate(strips),
        "offsets": _offsets(strips),
        "label": [labels[path.stem] for path in paths],
        "record": [path.stem for path in paths],
    }


def _alarms(directory: Path, initials: str) -> tuple[Arrays, list[str]]:
    """The alarms whose records start with one of these letters and have two ECG leads, and their kinds."""
    paths = unpack(directory / "training.zip", rf"[{initials}]\d+[ls]\.(hea|mat)")
    names, samples, kinds, verdicts = [], [], [], []
    for header in (path for path in paths if path.suffix == ".hea"):
        record = wfdb().rdrecord(str(header.with_suffix("")))
        if record.units[:2] == ["mV", "mV"]:
            names.append(header.stem)
            samples.append(_thousandths(record.p_signal[_BEFORE_ALARM, :2].T))
            kinds.append(record.comments[0])
            verdicts.append({"True alarm": True, "False alarm": False}[record.comments[1]])
    return {"samples": np.stack(samples), "true_alarm": verdicts, "record": names}, kinds


def cinc2015(directory: Path) -> Arrays:
    arrays, kinds = _alarms(directory, "abft")
    return arrays | {"kind": [_ALARM_KINDS[kind] for kind in kinds]}


def cinc2015_vt(directory: Path) -> Arrays:
    return _alarms(directory, "v")[0]


def cardially(directory: Path) -> Arrays:
    """Its points are unevenly spaced. A name that ends in `_2` is a copy, and is left out."""
    paths = unpack(directory / "cardially-ecg-dataset.zip", r"\d[0-9A-Za-z]*\.txt")
    strips = []
    for path in paths:
        times_s, millivolts = np.loadtxt(path, unpack=True)
        strips.append(
            _thousandths(np.interp(np.arange(times_s[0], times_s[-1], 1 / 250), times_s, millivolts))
        )
    return {
        "samples": np.concatenate(strips),
        "offsets": _offsets(strips),
        "record": [path.stem for path in paths],
    }


def cudb(directory: Path) -> Arrays:
    names = _record_names(directory)
    signals, episodes, beats = [], [], []
    for row, name in enumerate(names):
        signals.append(_thousandths(wfdb().rdrecord(str(directory / name)).p_signal[:, 0]))
        notes, start = wfdb().rdann(str(directory / name), "atr"), None
        # An episode that has no end lasts as long as the record.
        for sample, symbol in zip([*notes.sample, signals[-1].size], [*notes.symbol, "]"], strict=True):
            if symbol in BEAT_SYMBOLS:
                beats.append((row, sample))
            elif symbol == "[" and start is None:
                start = sample
            elif symbol == "]" and start is not None:
                episodes.append((row, start, sample))
                start = None
    return {"samples": np.stack(signals), "record": names, "episodes": episodes, "beats": beats}


def afpdb(directory: Path) -> Arrays:
    """Records 1 and 2 are of one person, and so on. The odd one gives its second lead, the even its first."""
    names = _record_names(directory)
    numbers = [int(name[1:]) for name in names]
    steps = []
    for name, number in zip(names, numbers, strict=True):
        millivolts = wfdb().rdrecord(str(directory / name)).p_signal[:_HALF_HOUR, number % 2]
        counts = np.round(np.nan_to_num(millivolts) * 200)
        steps.append(np.diff(counts, prepend=counts[0]).astype(np.int32))
    return {
        "steps": np.stack(steps),
        "record": names,
        "person": [f"{name[0]}{(number + 1) // 2:02}" for name, number in zip(names, numbers, strict=True)],
        "lead": [number % 2 for number in numbers],
    }


def ludb(directory: Path) -> Arrays:
    """Halved to 250 Hz. Each lead has an annotation file, which is named after it."""
    names = sorted(_record_names(directory), key=int)
    samples, diagnoses, qrs = [], [], []
    for row, name in enumerate(names):
        record = wfdb().rdrecord(str(directory / name))
        samples.append(_thousandths(resample_poly(record.p_signal.T, 1, 2, axis=1, padtype="line")))
        diagnoses.append(" ".join(record.comments).partition("<diagnoses>:")[2].strip())
        for lead, lead_name in enumerate(record.sig_name):
            notes = wfdb().rdann(str(directory / name), lead_name)
            qrs += [(row, lead, sample // 2) for sample in notes.sample[np.array(notes.symbol, str) == "N"]]
    return {"samples": np.stack(samples), "diagnoses": diagnoses, "record": list(map(int, names)), "qrs": qrs}


def mimic_perform_af(directory: Path) -> Arrays:
    paths = [
        path
        for archive in sorted(directory.glob("*.zip"))
        for path in unpack(archive, r"mimic_perform_\w+_data\.csv")
    ]
    signals = [np.genfromtxt(path, delimiter=",", names=True)["ECG"][:_TWENTY_MINUTES] for path in paths]
    return {
        "samples": _thousandths(np.stack(signals)),
        "af": ["non_af" not in path.name for path in paths],
        "record": [path.name.removesuffix("_data.csv") for path in paths],
    }


def afdb(directory: Path) -> Arrays:
    """An interval has the rhythm that was last annotated before its end."""
    names = sorted(path.stem for path in directory.glob("*.qrs"))
    intervals_ms, rhythms = [], []
    for name in names:
        beats, changes = (
            wfdb().rdann(str(directory / name), "qrs"),
            wfdb().rdann(str(directory / name), "atr"),
        )
        codes = np.array(
            [0, *(_AFDB_RHYTHMS.get(note.strip("\0( "), 0) for note in changes.aux_note)], np.int8
        )
        intervals_ms.append(np.diff(beats.sample) * _AFDB_MS_A_SAMPLE)
        rhythms.append(codes[np.searchsorted(changes.sample, beats.sample[1:], side="right")])
    return {
        "rr_ms": np.concatenate(intervals_ms),
        "offsets": _offsets(intervals_ms),
        "rhythm": np.concatenate(rhythms),
        "record": names,
    }


def _chest_acceleration_g(trial: Path) -> NDArray[np.float64]:
    """A row is: time; number; x; y; z; kind of sensor; sensor. The heading says where each was worn."""
    text = trial.read_text("latin-1")
    chest = re.search(r"^%.*;\s*(\d+);\s*CHEST", text, re.MULTILINE)
    if chest is None:
        return np.empty((0, 3))
    rows = np.loadtxt(re.findall(r"^\d.*", text, re.MULTILINE), delimiter=";", usecols=range(7), ndmin=2)
    return rows[(rows[:, 5] == _UMAFALL_ACCELEROMETER) & (rows[:, 6] == int(chest[1])), 2:5]


def umafall(directory: Path) -> Arrays:
    """The trials in which the chest's sensor worked."""
    trials, people, activities = [], [], []
    for path in unpack(directory / "UMAFall_Dataset_corrected_version.zip", r"UMAFall_[\w-]+\.csv"):
        named = re.match(r"UMAFall_Subject_(\d+)_(\D+)_\d", path.name)
        if named and len(samples_g := _chest_acceleration_g(path)) >= _UMAFALL_FEWEST_SAMPLES:
            trials.append(_thousandths(samples_g))
            people.append(int(named[1]))
            activities.append(named[2])
    return {
        "samples": np.vstack(trials),
        "offsets": _offsets(trials),
        "activity": activities,
        "person": people,
    }
