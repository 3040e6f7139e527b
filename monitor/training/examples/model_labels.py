"""Beats for the recordings that have no beat annotations, labelled by the detector where it is sure.

Of two leads recorded together the more readable one speaks for both, so that the other gives real
noise, and really small beats, with the right labels.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from monitor.analysis.beats import detector_network as shape
from monitor.analysis.beats.detector_input import DEAD, FILTER_DELAY_S, INPUT_RATE_HZ, prepare
from monitor.analysis.beats.detector_peaks import SAMPLES_PER_FRAME
from monitor.analysis.models.network import Network
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.training.data.corpus import NOT_VENTRICULAR, UNKNOWN, VENTRICULAR, Labels, Lead, likeness
from monitor.training.examples.library import Library


def _frames(detector: Network, lead: Lead) -> Samples:
    scaled = np.pad(prepare(lead.samples, lead.flags, 0.0)[1], (0, INPUT_RATE_HZ))
    state = np.zeros((1, *detector.input_shapes["state"]), np.float32)
    frames = detector.run(scaled[None], state)[0][0, shape.LOOKAHEAD_FRAMES :]
    alive = lead.flags[::SAMPLES_PER_FRAME] & DEAD == 0
    return np.asarray(frames[: alive.size] * alive[:, None])


def _sure_beats(beat: Samples) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The frames of the sure beats, and the frames that hide no other."""
    peaks, _ = find_peaks(beat, height=0.15, distance=6)
    is_sure = beat[peaks] > 0.75
    sure, known = peaks[is_sure], np.zeros(beat.size, bool)
    gaps = np.diff(sure)
    if gaps.size >= 4:
        # A long interval may hide a beat of a shape that the network has not met.
        plain = (np.diff(np.flatnonzero(is_sure)) == 1) & (gaps < 1.6 * np.median(gaps))
        known[sure[0] : sure[-1]] = plain.repeat(gaps)
    return sure, known


def _kinds(leads: Sequence[Lead], beats: NDArray[np.float64], odd: Samples, plain_kind: int) -> Labels:
    """A beat like most of its person's is not ventricular, however wide."""
    like = np.array([likeness(lead, beats) for lead in leads])
    usual = (like.min(axis=0) > 0.88) & (odd < 0.9) | (odd < 0.05) & (like.max(axis=0) > 0.7)
    kinds = np.select([usual, (odd > 0.75) & (like.min(axis=0) < 0.8)], [plain_kind, VENTRICULAR], UNKNOWN)
    rhythm = leads[0].ventricular[beats.astype(int).clip(0, leads[0].samples.size - 1)]
    kinds[(rhythm == UNKNOWN) & (kinds != VENTRICULAR)] = UNKNOWN
    kinds[rhythm == 1] = VENTRICULAR
    return kinds.astype(np.int8)


def _label(detector: Network, leads: Sequence[Lead], plain_kind: int) -> bool:
    """Give leads of one recording the beats that the network is sure of. Says whether that is most."""
    frames = np.array([_frames(detector, lead) for lead in leads])
    readable = frames[..., shape.READABLE]
    say = minimum_filter1d(readable, 17, axis=1) ** 4 + 1e-6
    say /= say.max(axis=0)
    beat = (say * frames[..., shape.BEAT]).max(axis=0)
    sure, known = _sure_beats(beat)
    for lead, own in zip(leads, frames, strict=True):
        seconds = own.reshape(-1, shape.FRAME_RATE_HZ, shape.OUTPUTS).mean(axis=1)
        lead.troubled = (
            ((seconds[:, shape.READABLE] < 0.5) | (seconds[:, shape.VENTRICULAR_RHYTHM] > 0.15))
            & (lead.ventricular[::RATE_HZ] == 0)
            & (lead.flags[::RATE_HZ] & DEAD == 0)
        )
    if not known.any() or leads[0].beats_annotated:
        return False
    near = np.clip(sure[:, None] + np.arange(-2, 3), 0, beat.size - 1)
    centres = (near * beat[near]).sum(axis=1) / beat[near].sum(axis=1)
    beats = (centres + 0.5) * SAMPLES_PER_FRAME - FILTER_DELAY_S * RATE_HZ
    odd = np.average(frames[:, sure, shape.VENTRICULAR_BEAT], axis=0, weights=say[:, sure])
    kinds = _kinds(leads, beats, odd, plain_kind)
    in_run = np.convolve(kinds == VENTRICULAR, np.ones(3), "same") == 3
    # Two clear leads hide no beat, so their pauses teach what a lone P wave is.
    empty = (maximum_filter1d(beat, 9) < 0.3) & (readable.min(axis=0) > 0.6) & (len(leads) > 1)
    empty &= leads[0].ventricular[::SAMPLES_PER_FRAME] == 0
    for lead, own in zip(leads, frames, strict=True):
        lead.beats, lead.beat_kinds = beats, kinds
        # A clear lead that does not show a beat must not be taught to imagine it.
        hidden = (
            (beat > 0.75) & (maximum_filter1d(own[:, shape.BEAT], 5) < 0.3) & (own[:, shape.READABLE] > 0.3)
        )
        shown = uniform_filter1d(own[:, shape.BEAT], 96) > 0.3 * uniform_filter1d(beat, 96) - 1e-3
        told = known & shown & ~maximum_filter1d(hidden, 11) & ~lead.unlabellable[::SAMPLES_PER_FRAME]
        lead.beats_known = (told | empty).repeat(SAMPLES_PER_FRAME)
        clear = lead.beats_known & (
            (own[:, shape.READABLE] > 0.5) | (len(leads) == 1 and bool(lead.usable))
        ).repeat(SAMPLES_PER_FRAME)
        lead.readable = np.where(clear | (lead.ventricular == 1), 1, UNKNOWN).astype(np.int8)
        if lead.usable:
            lead.readable[:RATE_HZ] = lead.readable[-RATE_HZ:] = 1
        for at in beats[in_run].astype(int):
            around = lead.ventricular[max(0, at - RATE_HZ) : at + RATE_HZ]
            around[around == 0] = UNKNOWN
    return bool((known | empty).mean() > 0.6)


def label_beats(detector: Network, library: Library) -> None:
    labelled = [
        [lead for lead in leads if lead.usable and _label(detector, [lead], 0)]
        for leads in library.strip_sets
    ]
    labelled.append([lead for lead in library.ambulatory if _label(detector, [lead], 0)])
    # Many in intensive care have a pacemaker, and nothing says who.
    recordings = [
        list(leads)
        for _, leads in groupby(library.intensive_care + library.arrests, lambda lead: lead.person)
    ]
    labelled.append(
        [lead for leads in recordings if _label(detector, leads, NOT_VENTRICULAR) for lead in leads]
    )
    library.model_labelled = [leads for leads in labelled if leads]
