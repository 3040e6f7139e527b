import numpy as np
import pytest
from scipy import signal

from firmware_sim.script import Scene
from firmware_sim.signals import Cut, Replay, Stream, resampled
from firmware_sim.synthetic import RAIL_UV, SyntheticEcg


def millivolts(*scenes, seconds=60, rate_hz=250, seed=1):
    return SyntheticEcg(rate_hz, script=scenes, seed=seed).read(round(seconds * rate_hz)).samples[0] / 1000


def intervals_s(samples, rate_hz=250):
    return np.diff(signal.find_peaks(samples, height=0.6, distance=0.2 * rate_hz)[0]) / rate_hz


def power_share(samples, low_hz, high_hz):
    frequencies_hz, power = signal.periodogram(samples, 250, "hann")
    return power[(frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)].sum() / power.sum()


def test_the_seed_picks_the_person_and_the_size_of_reads_changes_nothing():
    script = (Scene(motion_mv=0.2), Scene(3, "vf", muscle_mv=0.1), Scene(6, "af"))
    whole, pieces, other = (SyntheticEcg(130.17, script=script, seed=seed, channels=3) for seed in (4, 4, 5))
    expected = whole.read(1400).samples
    assert np.array_equal(np.hstack([pieces.read(7).samples for _ in range(200)]), expected)
    assert not np.array_equal(other.read(1400).samples, expected)


@pytest.mark.parametrize("rate_hz", [100, 250, 2000])
@pytest.mark.parametrize("bpm", [30, 70, 200])
def test_it_beats_at_the_rate_asked_for(bpm, rate_hz):
    beats_s = intervals_s(millivolts(Scene(heart_rate_bpm=bpm), rate_hz=rate_hz), rate_hz)
    assert 60 / beats_s.mean() == pytest.approx(bpm, rel=0.03)


def test_effort_raises_the_rate_gradually_and_lessens_its_variability():
    beats_s = intervals_s(
        millivolts(Scene(heart_rate_bpm=60), Scene(60, heart_rate_bpm=160, ramp_s=8), seconds=150)
    )
    rest_s, running_s = beats_s[:55], beats_s[-55:]
    assert 0.02 < np.diff(rest_s).std() < 0.07
    assert np.diff(running_s).std() < 0.01
    assert 60 / running_s.mean() == pytest.approx(160, rel=0.02)
    assert np.abs(np.diff(beats_s)).max() < 0.25


def test_a_ventricular_beat_comes_early_and_is_made_up_for():
    beats_s = intervals_s(millivolts(Scene(heart_rate_bpm=60, ventricular_share=0.15), seconds=120))[:-1]
    early = np.flatnonzero(beats_s[:-1] < 0.75)
    assert 8 <= len(early) <= 25
    assert beats_s[early] + beats_s[early + 1] == pytest.approx(2, abs=0.2)


def test_each_dangerous_rhythm_has_its_mark():
    assert np.ptp(millivolts(Scene(rhythm="asystole"))) < 0.1
    assert power_share(millivolts(Scene(rhythm="vf")), 3, 8) > 0.85
    assert 60 / intervals_s(millivolts(Scene(rhythm="vt"))).mean() == pytest.approx(180, rel=0.02)
    assert (
        power_share(millivolts(Scene(rhythm="vt")), 12, 125)
        < 0.05
        < power_share(millivolts(Scene()), 12, 125)
    )
    assert intervals_s(millivolts(Scene(rhythm="af"))).std() > 0.1


@pytest.mark.parametrize(
    ("noise", "band_hz", "rms_mv"),
    [
        ({"wander_mv": 1.0}, (0, 0.8), 0.46),
        ({"muscle_mv": 0.2}, (10, 120), 0.2),
        ({"mains_mv": 0.5, "mains_hz": 60}, (59.8, 60.2), 0.354),
        ({"motion_mv": 1.0}, (0.4, 25), 1.0),
    ],
)
def test_each_noise_has_its_band_and_level(noise, band_hz, rms_mv):
    samples = millivolts(Scene(rhythm="asystole", **noise))
    assert power_share(samples, *band_hz) > 0.9
    assert samples.std() == pytest.approx(rms_mv, rel=0.15)


def test_a_lead_that_is_off_says_so_and_sits_at_the_rail_each_time_round():
    wearer = SyntheticEcg(script=(Scene(), Scene(1, lead_off=True)), repeat_every_s=2)
    blocks = [wearer.read(250) for _ in range(4)]
    assert [block.lead_off for block in blocks] == [False, True, False, True]
    assert [(block.samples == RAIL_UV).all() for block in blocks] == [False, True, False, True]


def test_a_recording_ends_or_loops():
    samples = np.arange(5.0)[None]
    assert Replay(samples, 250, loop=True).read(7).samples.tolist() == [[0, 1, 2, 3, 4, 0, 1]]
    for source in (
        Replay(samples, 250),
        Stream(iter(np.hsplit(samples, [1, 1, 4])), 250, "uV", 1),
        Cut(Replay(samples, 250, loop=True), 0.02),
    ):
        assert [source.read(3).samples.tolist() for _ in range(3)] == [[[0, 1, 2]], [[3, 4]], [[]]]


@pytest.mark.parametrize("rate_hz", [130.17, 1000])
def test_resampling_keeps_what_fits_and_lets_nothing_alias(rate_hz):
    def tones(at_hz, *frequencies_hz):
        return sum(np.sin(2 * np.pi * hz * np.arange(np.ceil(20 * at_hz)) / at_hz) for hz in frequencies_hz)

    samples = resampled(Replay(tones(360, 17, 100), 360), rate_hz).read(10**6).samples[0]
    expected = tones(rate_hz, *(hz for hz in (17, 100) if hz < rate_hz / 2))
    assert len(samples) == len(expected)
    assert np.abs(samples - expected)[50:-50].max() < 0.02
