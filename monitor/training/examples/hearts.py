"""Draws what a heart does for some seconds: recorded, or laid out from recorded beats."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from monitor.analysis.signals import RATE_HZ
from monitor.training.data.corpus import PACED, UNKNOWN, VENTRICULAR, Lead
from monitor.training.examples import disturbances, rhythms, shapes
from monitor.training.examples.library import Library
from monitor.training.examples.rhythms import Piece, Wave, log_uniform

MOST_NOISE = 0.45

Places = list[tuple[Lead, NDArray[np.intp]]]


def pick(rng: Generator, leads: Sequence[Lead]) -> Lead:
    return leads[int(rng.integers(len(leads)))]


def cut(rng: Generator, lead: Lead, size: int, around: float | None = None, pace: float = 1.0) -> Piece:
    """A stretch of the lead, a little faster or slower than `pace` times what it was."""
    speed = pace * log_uniform(rng, 0.8, 1.3 if rng.random() < 0.8 else 1.6)
    speed = min(speed, (lead.samples.size - 2) / size)
    span = min(int(size * speed) + 2, lead.samples.size)
    latest = lead.samples.size - span
    start = int(
        rng.integers(latest + 1) if around is None else np.clip(around - rng.random() * span, 0, latest)
    )
    at = np.arange(size) * speed
    samples = np.interp(at, np.arange(span), lead.samples[start : start + span] - lead.samples[start])
    nearest = start + at.astype(int)
    inside = (lead.beats > start - 20) & (lead.beats < start + span + 20)
    beats = (lead.beats[inside] - start) / speed
    level = disturbances.high_pass(samples, 0.7)
    if beats.size > 2:
        reach = np.clip(beats.astype(int)[:, None] + np.arange(-14, 15), 0, size - 1)
    else:
        reach = np.arange(size // 512 * 512).reshape(-1, 512)
    height = np.median(np.ptp(level[reach], axis=1)) + 1e-3
    return Piece(
        samples / height, beats, lead.beat_kinds[inside], lead.beats_known[nearest],
        lead.ventricular[nearest], lead.readable[nearest],
    )  # fmt: skip


def _cut_at(rng: Generator, places: Places, size: int, pace: float = 1.0) -> Piece:
    lead, at = places[rng.integers(len(places))]
    return cut(rng, lead, size, rng.choice(at), pace)


class Hearts:
    def __init__(self, library: Library) -> None:
        self._library = library
        sets = ((library.holter + library.arrests, 3), (library.collapses, 5), (library.intensive_care, 2))
        self._episodes = [
            places
            for leads, weight in sets
            if (places := _places(leads, [lead.ventricular[::RATE_HZ] == 1 for lead in leads]))
            for _ in range(weight)
        ]
        self.take_labels()

    def take_labels(self) -> None:
        """Catch up with the beats that the model has labelled."""
        library = self._library
        sets = [library.holter, library.resting, library.arrests, *library.model_labelled]
        self._ectopic = [
            places
            for leads in sets
            if (
                places := [
                    (lead, at.astype(np.intp))
                    for lead in leads
                    if (at := lead.beats[lead.beat_kinds == VENTRICULAR]).size >= 2
                ]
            )
        ]
        unharmed = library.ambulatory + library.intensive_care + library.arrests
        self._troubled = _places(unharmed, [lead.troubled for lead in unharmed])
        self._slow = _places(library.intensive_care, [_in_pause(lead) for lead in library.intensive_care])

    def _lead_with_beats(self, rng: Generator) -> Lead:
        library, kind = self._library, rng.random()
        if library.model_labelled and kind < 0.58:
            return pick(rng, library.model_labelled[rng.integers(len(library.model_labelled))])
        return pick(rng, library.resting if kind > 0.84 and library.resting else library.holter)

    def _some_ectopic(self, rng: Generator) -> Places:
        shares = np.sqrt([sum(min(at.size, 30) for _, at in places) for places in self._ectopic])
        return self._ectopic[rng.choice(len(shares), p=shares / shares.sum())]

    def _beat(self, rng: Generator) -> Wave:
        resting = self._library.resting
        lead = pick(rng, resting) if resting and rng.random() < 0.3 else self._lead_with_beats(rng)
        real = shapes.real_beat(rng, lead, wide=False) if rng.random() < 0.8 else None
        if real is None:
            return shapes.drawn_beat(rng, wide=False)
        return shapes.narrowed(real, rng.uniform(0.5, 0.9)) if rng.random() < 0.25 else real

    def _wide_beat(self, rng: Generator) -> Wave:
        kind, places = rng.random(), self._some_ectopic(rng)
        real = shapes.real_beat(rng, places[rng.integers(len(places))][0], wide=True) if kind < 0.7 else None
        if real is not None:
            shape = shapes.stretched(real, rng.uniform(0.9, 1.25))
        else:
            shape = (
                shapes.widened(rng, self._beat(rng)) if rng.random() < 0.6 else shapes.drawn_beat(rng, True)
            )
        return shape * float(rng.choice([-1, 1]))

    def _paced(self, rng: Generator, size: int) -> Piece:
        """Spikes before the P wave, the QRS or both; or spikes that take no notice of the heart."""
        kind, spike = rng.random(), shapes.pacing_spike(rng)
        ventricles = kind < 0.6
        shape = self._wide_beat(rng) if ventricles else self._beat(rng)
        piece = rhythms.beat_train(rng, size, shape, rng.uniform(50, 125 if ventricles else 100))
        if kind > 0.85:
            rhythms.add_spikes(rng, piece.samples, spike, rhythms.ticks(rng, size))
            piece.beat_kinds[:] = UNKNOWN
            return piece
        if ventricles:
            rhythms.add_spikes(rng, piece.samples, spike, piece.beats - rng.uniform(0.04, 0.11) * RATE_HZ)
        if kind > 0.35:
            atrial = spike * rng.uniform(-1.2, 1.2) if ventricles else spike
            rhythms.add_spikes(rng, piece.samples, atrial, piece.beats - rng.uniform(0.17, 0.32) * RATE_HZ)
        piece.beat_kinds[:] = PACED if ventricles else 0
        return piece

    def _blocked(self, rng: Generator, size: int) -> Piece:
        """A heart block: slow beats among P waves, at times after an ordinary rhythm."""
        own, wide = self._beat(rng), rng.random() < 0.4
        escape = self._wide_beat(rng) * log_uniform(rng, 0.4, 1.5) if wide else own
        if wide and rng.random() < 0.4:  # a failing heart's complexes grow very broad
            escape = shapes.stretched(escape, rng.uniform(1.2, 1.9))
        piece = rhythms.beat_train(rng, size, escape, rng.uniform(17, 55))
        piece.beat_kinds[:] = UNKNOWN if wide else 0
        if rng.random() < 0.4:
            before = rhythms.beat_train(rng, size, own, rng.uniform(55, 110))
            piece = before.then(piece, int(rng.integers(size // 4, size * 2 // 3)))
        piece.samples += rhythms.atria(rng, size, shapes.p_wave(rng, own))
        if rng.random() < 0.15:  # a pacemaker that does not capture
            spike = shapes.pacing_spike(rng) * log_uniform(rng, 0.2, 1)
            rhythms.add_spikes(rng, piece.samples, spike, rhythms.ticks(rng, size))
        return piece

    def _aberrant(self, rng: Generator, size: int) -> Piece:
        """Atrial fibrillation through a blocked bundle: wide and fast, but of one shape and irregular."""
        wide = self._wide_beat(rng) if rng.random() < 0.6 else shapes.widened(rng, self._beat(rng))
        shape = shapes.stretched(wide, rng.uniform(0.7, 1))
        return rhythms.beat_train(rng, size, shape, rng.uniform(65, 150), irregular=True)

    def _laid_out(self, rng: Generator, size: int) -> Piece:
        if rng.random() < 0.1:
            return self._aberrant(rng, size)
        kind = rng.random()
        if kind < 0.12:
            return self._paced(rng, size)
        if kind < 0.15:  # wide beats at an ordinary rate
            piece = rhythms.beat_train(rng, size, self._wide_beat(rng), rng.uniform(40, 100))
            piece.beat_kinds[:] = UNKNOWN
            return piece
        if kind < 0.26:
            return self._blocked(rng, size)
        shape = self._beat(rng)
        if kind < 0.42:
            shape = shapes.with_tall_t(rng, shape) if rng.random() < 0.7 else shape
            return rhythms.beat_train(rng, size, shape, rng.uniform(105, 200))
        if kind < 0.52:  # an infant's, or a supraventricular tachycardia
            return rhythms.beat_train(
                rng, size, shapes.stretched(shape, rng.uniform(0.65, 1)), rng.uniform(200, 315)
            )
        if kind < 0.66:
            return rhythms.beat_train(rng, size, shape, log_uniform(rng, 24, 200))
        if kind < 0.72:
            return rhythms.with_runs(rng, size, shape, [shape * rng.uniform(0.75, 1.2)], ventricular=False)
        ectopic = self._wide_beat(rng) * log_uniform(rng, 0.28, 5)
        return rhythms.beat_train(rng, size, shape, rng.uniform(45, 130), ectopic)

    def ordinary(self, rng: Generator, size: int) -> Piece:
        kind = rng.random()
        if kind < 0.14:
            return _cut_at(rng, self._some_ectopic(rng), size)
        return cut(rng, self._lead_with_beats(rng), size) if kind < 0.56 else self._laid_out(rng, size)

    def exercising(self, rng: Generator, size: int) -> Piece:
        """Anything from a stroll to a sprint, at times with a T wave as tall as exercise makes it."""
        shape = self._beat(rng)
        shape = shapes.with_tall_t(rng, shape) if rng.random() < 0.3 else shape
        return rhythms.beat_train(rng, size, shape, rng.uniform(65, 200))

    def runs(self, rng: Generator, size: int) -> Piece:
        height = log_uniform(rng, 0.4, 3)
        foci = [self._wide_beat(rng) * height for _ in range(rng.choice([1, 1, 2, 3]))]
        return rhythms.with_runs(rng, size, self._beat(rng), foci, ventricular=True)

    def slow_focus(self, rng: Generator, size: int) -> Piece:
        """A ventricular focus takes over for a while. Under 100 bpm that is no emergency."""
        focus, rate_bpm = self._wide_beat(rng) * log_uniform(rng, 0.5, 3), rng.uniform(60, 135)
        wide = rhythms.beat_train(rng, size, focus, rate_bpm, wide=True)
        usual = rhythms.beat_train(rng, size, self._beat(rng), rng.uniform(50, 120))
        start = int(rng.integers(size // 6, size // 2))
        end = min(size - 1, start + int(log_uniform(rng, 2, 30) * RATE_HZ))
        wide.ventricular[:] = 0 if rate_bpm < 100 or end - start < 3.5 * RATE_HZ else UNKNOWN
        return usual.then(wide, start).then(usual, end)

    def ventricular(self, rng: Generator, size: int) -> Piece:
        kind = rng.random()
        if kind < 0.8:
            piece = _cut_at(rng, self._episodes[rng.integers(len(self._episodes))], size)
            if self._library.collapses and piece.beats_known.all() and not piece.beats.size:
                # Fibrillation is many wave fronts at once, so the sum of two people's is a third's.
                other = cut(rng, pick(rng, self._library.collapses), size).samples
                piece.samples += other[:: rng.choice([-1, 1])] * rng.uniform(-1, 1) * (rng.random() < 0.4)
        elif kind < 0.87:
            piece = rhythms.fibrillation(rng, size)
        else:
            piece = rhythms.beat_train(rng, size, self._wide_beat(rng), rng.uniform(130, 260), wide=True)
        if rng.random() < 0.04:  # a pacemaker does not notice fine fibrillation
            rhythms.add_spikes(rng, piece.samples, shapes.pacing_spike(rng), rhythms.ticks(rng, size))
        piece.samples *= rng.choice([-1, 1])
        return piece

    def arrest(self, rng: Generator, size: int) -> Piece:
        """Ventricular rhythms further from the recorded ones than those of `draw`. Beats are not labelled."""
        kind, collapses = rng.random(), self._library.collapses
        if kind < 0.45 and collapses:
            wave = cut(rng, pick(rng, collapses), size, pace=rng.uniform(0.85, 1)).samples
            piece = Piece.without_beats(wave[:: rng.choice([-1, 1])], 1, 1)
        elif kind < 0.85:
            piece = _cut_at(rng, self._episodes[0], size, pace=rng.uniform(1, 1.3))
        else:
            piece = rhythms.flutter(rng, size)
        piece.beats_known[:] = False
        return piece

    def _standstill(self, rng: Generator, size: int, at: int) -> Piece:
        piece, paced = rhythms.standstill(rng, size), rng.random() < 0.35
        if rng.random() < 0.55:
            piece.samples += rhythms.atria(rng, size, shapes.p_wave(rng, self._beat(rng)))
        spike, ticks = shapes.pacing_spike(rng), rhythms.ticks(rng, size)
        if rng.random() < 0.75:
            before = self.ordinary(rng, size)
            if paced and rng.random() < 0.7:  # capture is lost, and the spikes go on
                before = rhythms.beat_train(rng, size, self._wide_beat(rng), rng.uniform(50, 100))
                before.beat_kinds[:], ticks = PACED, before.beats - rng.uniform(0.04, 0.11) * RATE_HZ
            piece = before.then(piece, at) if rng.random() < 0.75 else piece.then(before, at)
        if paced:
            rhythms.add_spikes(rng, piece.samples, spike, ticks)
        return piece

    def draw(self, rng: Generator, size: int, arrest_share: float = 0.0) -> tuple[Piece, float, float]:
        """A rhythm, the gain floor that its wearer would have, and the most noise to add to it."""
        kind, at = rng.random(), int(rng.integers(RATE_HZ, size - RATE_HZ))
        floor = rng.uniform(0.25, 0.6)
        if kind < 0.14 or rng.random() < arrest_share:
            piece = self.ventricular(rng, size)
            if rng.random() < 0.35 and piece.ventricular.min() == 1:
                before = self.ordinary(rng, size)
                before.samples *= log_uniform(rng, 0.5, 4)
                piece = before.then(piece, at) if rng.random() < 0.75 else piece.then(before, at)
            return piece, floor * rng.choice([0, 1, log_uniform(rng, 1, 6)]), 0.06
        if kind < 0.21:
            return self.runs(rng, size), floor, 0.12
        if kind < 0.31 and self._troubled:
            return _cut_at(rng, self._troubled, size), floor * rng.integers(2), 0.02
        if kind < 0.385:
            return self._standstill(rng, size, at), floor, 0.015
        if kind < 0.405 and self._slow:
            return _cut_at(rng, self._slow, size), floor * rng.integers(2), 0.03
        piece = self.ordinary(rng, size)
        if rng.random() < 0.08:  # a change of posture, or a new electrode
            other = self.ordinary(rng, size)
            other.samples *= log_uniform(rng, 0.2, 3)
            piece = piece.then(other, at)
        # In heavy noise, very fast or very slow beats could only be guessed.
        most = MOST_NOISE if 0.6 < piece.beats.size * RATE_HZ / size < 3.5 or rng.random() < 0.2 else 0.08
        return piece, floor * rng.choice([0, 1, 1, 1, log_uniform(rng, 1, 8)]), most


def _in_pause(lead: Lead) -> NDArray[np.bool_]:
    """The seconds that are known to lie well away from any beat."""
    starts = np.arange(0, lead.samples.size, RATE_HZ)
    nearest = np.abs(starts[:, None] - lead.beats).min(axis=1, initial=np.inf)
    return np.asarray(lead.beats_known[starts] & (nearest > 0.7 * RATE_HZ))


def _places(leads: Sequence[Lead], marks: Sequence[NDArray[np.bool_]]) -> Places:
    """Where each lead's marked seconds begin. One with many is listed a little more often."""
    return [
        (lead, at)
        for lead, marked in zip(leads, marks, strict=True)
        if (at := np.flatnonzero(marked) * RATE_HZ).size
        for _ in range(round(at.size**0.35))
    ]
