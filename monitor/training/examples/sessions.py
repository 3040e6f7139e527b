"""Sessions to fit the artefact cut and the grade on: spoiled in many ways, and unusual in harmless ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from monitor.analysis.signals import RATE_HZ, SEGMENT_S
from monitor.training.data import corpus, everyday, splits
from monitor.training.data.corpus import UNKNOWN, Labels, Strip
from monitor.training.data.holter import HOLTER_RATE_HZ, LEARNING_RECORDS, read_holter
from monitor.training.examples.core_run import SegmentColumns, segments_in
from monitor.training.examples.disturbances import NoiseSource, high_pass, hum, through_a_device
from monitor.training.examples.rhythms import Wave, log_uniform, smooth_noise
from monitor.training.examples.spoiled_sessions import Spoiler

_SEGMENTS = 60
_FOR_EACH_PERSON, _FOR_EACH_UNMARKED = 22, 7
# Of a recording without marks, a segment is taken as clean up to this many times its usual unrest.
_CALM_UP_TO = 1.4
_SPOILED_UP_TO_DB = 5
_FAINT_DB = 10
# Every beat is still plain under this much muscle noise, and this much motion.
_HARMLESS_MUSCLE_DB = 6
_HARMLESS_MOTION_DB = 15
_MUSCLE_BAND = signal.butter(2, (12, 60), "bandpass", fs=HOLTER_RATE_HZ, output="sos")


@dataclass(frozen=True, slots=True, eq=False)
class Example:
    person: str
    columns: SegmentColumns
    labels: Labels  # one a segment: 1 for spoiled
    share: float | None  # of the time that was spoiled or marked noisy; None where that is in doubt
    is_marked: bool = False  # the noise is the recording's own, and the labels are its cardiologists'


def _per_segment(marks: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(marks.reshape(_SEGMENTS, -1).any(axis=1))


def _band_rms(samples: Wave) -> Wave:
    return np.asarray(high_pass(samples, 1).reshape(_SEGMENTS, -1).std(axis=1))


class _Maker:
    def __init__(self, data_dir: Path, model_dir: Path, rng: np.random.Generator) -> None:
        self._spoiler = Spoiler(data_dir, "train")
        self._noise = NoiseSource(data_dir, "train")
        self._model_dir = model_dir
        self._rng = rng

    def _harmless(self, leads: Wave) -> Wave:
        """A change of posture, channel or conduction, with breathing, hum and a little noise."""
        rng = self._rng
        samples = leads[0]
        if rng.random() < 0.6:
            turned = np.repeat(np.cumsum(rng.random(_SEGMENTS) < 0.06) % 2, samples.size // _SEGMENTS)
            turned = ndimage.uniform_filter1d(turned.astype(float), 2 * HOLTER_RATE_HZ)
            angle = rng.uniform(-1.5, 1.5)
            other = log_uniform(rng, 0.6, 1.6) * np.array([np.cos(angle), np.sin(angle)]) @ leads
            samples = samples + turned * (other - other.mean() - samples + samples.mean())
        size, rms = samples.size, high_pass(samples, 1).std()
        muscle = signal.sosfilt(_MUSCLE_BAND, rng.normal(size=size))
        for wave, most, chance in (
            (np.sin(np.arange(size) * rng.uniform(0.6, 2.5) / HOLTER_RATE_HZ), 2, 0.3),
            (hum(rng, size), 0.15, 0.2),
            (muscle / muscle.std(), 10 ** (-_HARMLESS_MUSCLE_DB / 20), 0.6),
        ):
            if rng.random() < chance:
                strength = np.clip(2 * smooth_noise(rng, size, log_uniform(rng, 0.02, 0.3)) + 0.5, 0, 1)
                strength *= most * rng.uniform(0.2, 1)
                samples = samples + strength * rms * wave
        return self._spoiler.spoil(
            samples, rng.choice([0, 0.3]), _HARMLESS_MOTION_DB + rng.uniform(0, 10), rng
        ).samples_mv

    def make(self, person: str, leads: Wave, noisy: NDArray[np.bool_]) -> Example:
        rng = self._rng
        share = rng.choice([0, rng.uniform(0, 0.4), min(1, rng.uniform(0.4, 1.15))], p=[0.2, 0.6, 0.2])
        calm = self._harmless(leads)
        made = self._spoiler.spoil(calm, share, rng.uniform(-14, _SPOILED_UP_TO_DB), rng)
        samples = signal.resample_poly(made.samples_mv, RATE_HZ, HOLTER_RATE_HZ, padtype="line")
        rows, fault = samples.reshape(_SEGMENTS, -1), rng.random()
        for row in np.flatnonzero(made.spoiled):
            if fault < 0.25:  # noises that the stress test lacks, in place of the beats or on top of them
                other = self._noise.draw(rng, rows.shape[1]) * rows[row].std() * log_uniform(rng, 0.4, 1.5)
                rows[row] = other + rows[row] * (fault < 0.18)
        samples = through_a_device(rng, samples / calm.std() * 0.3)
        if fault > 0.85:
            samples = np.where(np.repeat(made.spoiled, rows.shape[1]), np.nan, samples)
        # Electrode motion that is nearly all slow hardly disturbs, and is no example of either kind.
        faint = _band_rms(made.samples_mv - calm) < np.median(_band_rms(calm)) * 10 ** (-_FAINT_DB / 20)
        labels = np.select([made.spoiled & ~faint, made.spoiled | noisy], [1, UNKNOWN], 0).astype(np.int8)
        columns = segments_in(samples, RATE_HZ, self._model_dir)
        is_known = np.mean(labels == UNKNOWN) <= 0.05
        return Example(person, columns, labels, float(made.spoiled.mean()) if is_known else None)

    def as_marked(self, person: str, lead: Wave, noisy: NDArray[np.bool_]) -> Example:
        columns = segments_in(lead, HOLTER_RATE_HZ, self._model_dir)
        count = columns.start_s.size
        marked = noisy[: count * SEGMENT_S * HOLTER_RATE_HZ].reshape(count, -1).mean(axis=1)
        labels = np.select([marked > 0.5, marked > 0], [1, UNKNOWN], 0).astype(np.int8)
        return Example(person, columns, labels, float(marked.mean()), is_marked=True)


def _pieces(
    leads: Wave, noisy: NDArray[np.bool_], count: int, rng: np.random.Generator
) -> Iterator[tuple[Wave, NDArray[np.bool_]]]:
    length = _SEGMENTS * SEGMENT_S * HOLTER_RATE_HZ
    for start in rng.integers(0, leads.shape[1] - length, count):
        order = slice(None, None, 1 if rng.random() < 0.7 else -1)
        yield leads[order, start : start + length], _per_segment(noisy[:, start : start + length].max(axis=0))


def _unmarked(data_dir: Path) -> Iterator[Strip]:
    """Many more people than MIT-BIH has, or the cut learns their QRS shapes. It can do without them."""
    for part in ("train", "validation"):
        if (data_dir / "afpdb_half_hours.npz").exists():
            yield from everyday.afpdb_strips(data_dir, part).values()
        if (data_dir / "mimic_perform_af.npz").exists():
            yield from (strip for strip, _ in everyday.mimic_strips(data_dir, part))


def _restless(lead: Wave) -> NDArray[np.bool_]:
    """By the signal alone: the detector's word for it would teach the cut to repeat the detector."""
    size = SEGMENT_S * HOLTER_RATE_HZ
    waves = np.array([high_pass(lead, 1), np.gradient(lead)])
    unrest = np.median(np.abs(waves).reshape(len(waves), -1, size), axis=2)
    return np.asarray(
        (unrest > _CALM_UP_TO * np.median(unrest, axis=1, keepdims=True)).any(axis=0).repeat(size)
    )


def _at_holter_rate(strip: Strip) -> Wave:
    samples = np.nan_to_num(strip.samples)
    whole = signal.resample_poly(samples, HOLTER_RATE_HZ, round(strip.rate_hz), axis=1, padtype="line")
    size = SEGMENT_S * HOLTER_RATE_HZ
    return np.asarray(whole[:, : whole.shape[1] // size * size])


def session_examples(data_dir: Path, model_dir: Path, rng: np.random.Generator) -> Iterator[Example]:
    maker = _Maker(data_dir, model_dir, rng)
    for record in LEARNING_RECORDS:
        holter = read_holter(data_dir, record)
        for lead, noisy in zip(holter.leads_mv, holter.noisy, strict=True):
            yield maker.as_marked(record, lead, noisy)
        for leads, noisy in _pieces(holter.leads_mv, holter.noisy, _FOR_EACH_PERSON, rng):
            yield maker.make(record, leads, noisy)
    for record in (*splits.VFDB["train"], *splits.VFDB["validation"]):
        path = data_dir / "vfdb" / record
        whole = _at_holter_rate(corpus.read_record(path))
        # These records mark only their worst noise, so only the ventricular rhythms are known to be clean.
        doubtful = np.ones(whole.shape, bool)
        for start_s, end_s, rhythm in corpus.rhythms(path):
            if rhythm in corpus.VENTRICULAR_RHYTHMS:
                doubtful[
                    :, max(0, round((start_s - 5) * HOLTER_RATE_HZ)) : round((end_s + 5) * HOLTER_RATE_HZ)
                ] = False
        useful = [
            piece for piece in _pieces(whole, doubtful, 4 * _FOR_EACH_PERSON, rng) if not piece[1].all()
        ]
        for leads, noisy in useful[: _FOR_EACH_PERSON // 2]:
            yield maker.make(record, leads, noisy)
    for strip in _unmarked(data_dir):
        lead = _at_holter_rate(strip)[0]
        # Its slope stands in for a second lead: the same beats, with another shape and spectrum.
        slope = ndimage.gaussian_filter1d(lead, log_uniform(rng, 1.5, 8), order=1)
        whole = np.array([lead, slope * high_pass(lead, 1).std() / slope.std()])
        for leads, noisy in _pieces(whole, _restless(lead)[None], _FOR_EACH_UNMARKED, rng):
            if noisy.mean() < 0.4:
                yield maker.make(strip.person, leads, noisy)
