import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from drivers.chunk import Acceleration, Chunk
from monitor.analysis.settings import AlarmLimits, AnalysisSettings
from monitor.analysis.stream.analyzer import Analyzer, follow_timeline
from monitor.model.events import Second, Window
from monitor.model.wearers import NOBODY, TimelineEntry
from tests.support.drawn_ecg import motion as artefact
from tests.support.signals import RATE_HZ, Run, beat_times, drawn_ecg, steady_ecg

# Trunk from the vertical in degrees, bounce in g, and bounces a second.
STAND, WALK, RUN, FIDGET = (0, 0, 0), (5, 0.25, 1.8), (12, 0.9, 2.8), (10, 0.08, 0.4)
LIE, COMPRESSIONS, SEIZURE = (90, 0, 0), (90, 0.6, 1.8), (85, 0.5, 4.0)


def moves(*stretches, rate_hz=25, turn=0):
    """For (seconds, way) stretches. The way "fall" drops to the ground, and "sink" lies down gently."""
    parts = []
    for seconds, way in stretches:
        time_s = np.arange(round(seconds * rate_hz)) / rate_hz
        if way == "fall":
            degrees = np.interp(time_s, (0, 0.6), (0, 90))
            size = np.interp(time_s, (0, 0.4, 0.55, 0.65, 0.75, 0.85), (1, 0.3, 0.3, 3, 3, 1))
        elif way == "sink":
            degrees, size = 90 * time_s / seconds, 1 + 0.25 * np.sin(2 * np.pi * time_s / seconds)
        else:
            degrees, size = np.full(time_s.size, way[0]), 1 + way[1] * np.sin(2 * np.pi * way[2] * time_s)
        parts.append(size * [np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0 * degrees])
    samples = Rotation.random(random_state=turn).as_matrix() @ np.hstack(parts) * 1000
    return Acceleration(np.rint(samples + np.random.default_rng(0).normal(0, 5, samples.shape)), rate_hz)


def run(acc, ecg=None, cuts=(), timeline=(), **limits):
    ecg = steady_ecg(acc.count / acc.rate_hz) if ecg is None else ecg
    whole, events = Chunk(samples=ecg[None], rate_hz=RATE_HZ, unit="mV", acc=acc), []
    analyzer = Analyzer(AnalysisSettings(alarms=AlarmLimits(**limits)))
    follow_timeline(analyzer, timeline)
    edges = [0, *sorted(cuts), whole.count]
    for part in map(whole.part, edges, edges[1:]):
        events += analyzer.feed(part)
    return Run(events + analyzer.finish())


def shown(result, time_s):
    (second,) = (each for each in result.of(Second) if each.time_s == time_s)
    return second.activity, second.posture


@pytest.mark.parametrize(("rate_hz", "turn"), [(13, 1), (25, 2), (50.72, 3), (200, 4)])
def test_activity_and_posture_whichever_way_round_and_at_any_rate(rate_hz, turn):
    acc = moves(
        (10, STAND), (20, WALK), (10, RUN), (10, FIDGET), (3, "sink"), (17, LIE), rate_hz=rate_hz, turn=turn
    )
    result = run(acc)
    assert [shown(result, time_s) for time_s in (9, 29, 40, 50, 69)] == [
        ("still", None),
        ("walking", "upright"),
        ("running", "upright"),
        ("moving", "upright"),
        ("still", "lying"),
    ]
    assert (result.windows[4].activity, result.windows[-1].posture) == ("walking", "lying")
    assert not result.kinds


def test_without_a_sensor_nothing_is_said_of_movement():
    result = run(None, steady_ecg(45), profile="exertion")
    assert {(each.activity, each.posture) for each in result.of(Second | Window)} == {(None, None)}
    assert not result.kinds


def test_standing_now_says_which_way_is_up():
    standing = [TimelineEntry("standing", 6.0, 0.0, "", NOBODY)]
    result = run(moves((10, STAND), (3, "sink"), (7, LIE)), timeline=standing)
    assert [shown(result, time_s)[1] for time_s in (5, 10, 19)] == [None, "upright", "lying"]


@pytest.mark.parametrize("before", [STAND, WALK, RUN])
@pytest.mark.parametrize("after", [LIE, COMPRESSIONS, SEIZURE])
def test_a_fall_is_raised_within_20_s_and_no_movement_on_the_ground_clears_it(before, after):
    fall = run(moves((15.3, before), (2, "fall"), (43, after), turn=7)).alarm("fall")
    assert 25 < fall.start_s < 35 and fall.end_s is None


def test_getting_up_ends_a_fall_and_getting_up_at_once_raises_none():
    assert 42 < run(moves((10, STAND), (2, "fall"), (28, LIE), (15, WALK))).alarm("fall").end_s < 48
    assert not run(moves((10, STAND), (2, "fall"), (3, LIE), (25, FIDGET))).kinds


@pytest.mark.parametrize("bump_g", [0.8, 1.1])
def test_a_bump_after_lying_down_is_no_fall(bump_g):
    acc = moves((15, WALK), (2, "sink"), (25, LIE))
    acc.samples_mg[:, 440:443] *= 1 + bump_g
    assert not run(acc).kinds


@pytest.mark.parametrize(("peak_g", "is_fall"), [(2.3, False), (4, True)])
def test_staying_bent_over_is_a_fall_only_after_a_hard_impact(peak_g, is_fall):
    acc = moves((15, STAND), (25, (53, 0, 0)))
    acc.samples_mg[:, 378:381] *= peak_g
    assert ("fall" in run(acc).kinds) == is_fall


def test_a_sensor_that_breaks_in_the_fall_still_raises_it():
    acc = moves((10, STAND), (2, "fall"), (1, LIE))
    assert run(acc, steady_ecg(30)).kinds == {"fall"}


def test_a_fall_with_an_unreadable_ecg_is_an_emergency_and_no_patch_to_check():
    ecg = steady_ecg(60)
    ecg[40 * RATE_HZ :] = 0
    result = run(moves((10, STAND), (2, "fall"), (48, LIE)), ecg)
    first, worse = (alarm for alarm in result.alarms if alarm.kind == "fall")
    assert worse.start_s == first.end_s and worse.end_s is None and "no heartbeat" in worse.detail
    assert "go to the wearer" in result.alarm("lead_off").detail


def test_motionless_is_on_at_work_and_off_at_rest():
    acc = moves((10, WALK), (40, STAND), (10, WALK))
    alarm = run(acc, profile="exertion").alarm("motionless")
    assert 40 <= alarm.start_s <= 43 and 50 < alarm.end_s <= 54
    assert not run(acc).kinds and not run(acc, profile="exertion", motionless_s=None).kinds


def test_a_fast_rate_in_someone_who_lies_still_says_so():
    result = run(moves((25, RUN), (3, "sink"), (22, LIE)), steady_ecg(50, bpm=165))
    at_work, at_rest = (alarm for alarm in result.alarms if alarm.kind == "tachycardia")
    assert "lying" not in at_work.detail and at_rest.detail.endswith("while lying still")


@pytest.mark.parametrize("way", [STAND, WALK, RUN, COMPRESSIONS])
def test_movement_never_silences_an_arrest(way):
    ecg = drawn_ecg(beat_times((20, 72), (15, 0)), 35)
    assert run(moves((35, way)), ecg).alarm("asystole") == run(None, ecg).alarm("asystole")


def test_the_sensor_confirms_or_rules_out_motion_noise():
    ecg = steady_ecg(40)
    ecg[15 * RATE_HZ :] += artefact(25, RATE_HZ, 1.5)
    moving, still = (run(moves((40, way)), ecg) for way in (RUN, STAND))
    assert not moving.windows[-1].usable and not still.windows[-1].usable
    assert "motion" in moving.windows[-1].noise and "motion" not in still.windows[-1].noise


@pytest.mark.parametrize(
    "acc",
    [
        Acceleration(np.full((3, 500), np.nan), 25),
        Acceleration(np.full((3, 500), np.inf), 25),
        Acceleration(np.zeros((3, 500)), 25),
        Acceleration(np.ones((2, 500)), 25),
        Acceleration(np.ones((3, 0)), 25),
        Acceleration(np.full((3, 500), 577.0), 0),
        Acceleration(np.full((3, 500), 577.0), 25, np.nan),
        Acceleration(np.full((3, 500), 577.0), 25, 1e12),
    ],
)
def test_a_faulty_sensor_is_no_sensor(acc):
    ecg = steady_ecg(20)
    faulty, without = run(acc, ecg), run(None, ecg)
    assert faulty.of(Second | Window) == without.of(Second | Window)


@settings(max_examples=8)
@given(st.sets(st.integers(1, 35 * RATE_HZ - 1), max_size=60))
def test_chunk_size_never_changes_the_result(cuts):
    acc = moves((15, WALK), (2, "fall"), (18.1, LIE), rate_hz=50.72)
    cut, whole = run(acc, steady_ecg(35), cuts), run(acc, steady_ecg(35))
    assert cut.of(Second | Window) == whole.of(Second | Window) and cut.alarms == whole.alarms != []


def test_readings_that_ride_on_a_later_chunk_count_as_if_on_time():
    acc, ecg = moves((15, WALK), (2, "fall"), (18, LIE)), steady_ecg(35)[None]
    analyzer, events = Analyzer(), []
    for second in range(35):
        late = Acceleration(acc.samples_mg[:, 25 * (second - 2) : 25 * (second - 1)], 25, -2.0)
        samples, index = ecg[:, second * RATE_HZ : (second + 1) * RATE_HZ], second * RATE_HZ
        chunk = Chunk(
            samples=samples, rate_hz=RATE_HZ, unit="mV", index=index, acc=late if second > 1 else None
        )
        events += analyzer.feed(chunk)
        analyzer = Analyzer.restore(analyzer.snapshot())
    assert Run(events).of(Second) == run(acc, ecg[0]).of(Second)
