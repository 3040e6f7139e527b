import math

import pytest

from monitor.analysis.settings import AlarmLimits
from monitor.model.wearers import NOBODY, ChangeRefusedError, Wearer, WearerChange
from monitor.wearers.changes import MOST_ENTRIES, apply_change, is_worth_keeping, opening_entries
from monitor.wearers.limits import limits_in_force

NOW_S = 1_800_000_000.0
DEFAULTS = AlarmLimits()
RED_1 = Wearer("Red 1", "Red", {"tachycardia_bpm": 170}, NOW_S + 600)


def change(wearer=NOBODY, configured=DEFAULTS, time_s=12.0, timeline=(), **asked):
    return apply_change(
        wearer, WearerChange(**asked), configured, now_s=NOW_S, time_s=time_s, timeline=timeline
    )


def test_each_part_of_a_change_is_recorded_with_its_time():
    update = change(name=" Red 1 ", team="Red", limits={"tachycardia_bpm": 170}, break_s=600, note="Went in")
    assert update.wearer == RED_1
    assert [(entry.kind, entry.text) for entry in update.entries] == [
        ("wearer", "Worn by Red 1, team Red"),
        ("limits", "Limits: tachycardia_bpm 140 → 170"),
        ("break", "On break for 10 min"),
        ("note", "Went in"),
    ]
    assert {(entry.time_s, entry.at_s) for entry in update.entries} == {(12.0, NOW_S)}
    assert update.entries[1].limits == update.limits == AlarmLimits(tachycardia_bpm=170).model_dump()


def test_what_changes_nothing_leaves_no_entry():
    assert change(RED_1, name="Red 1", limits={"tachycardia_bpm": 170.0}).entries == ()
    assert change(break_s=0).entries == ()


def test_a_break_ends_by_itself_or_on_request():
    assert RED_1.is_on_break(NOW_S + 599) and not RED_1.is_on_break(NOW_S + 600)
    assert not change(RED_1, break_s=0).wearer.is_on_break(NOW_S)
    assert not is_worth_keeping(Wearer(break_until_s=NOW_S), NOW_S)
    assert is_worth_keeping(Wearer(break_until_s=NOW_S + 1), NOW_S)


def test_a_session_opens_with_what_was_said_before_it():
    assert opening_entries(NOBODY, DEFAULTS, NOW_S) == ()
    entries = opening_entries(RED_1, DEFAULTS, NOW_S + 300)
    assert [entry.kind for entry in entries] == ["wearer", "limits", "break"]
    assert entries[-1].text == "On break for 5 min"


def test_an_own_profile_wins_over_a_rate_meant_for_everyone():
    configured = AlarmLimits(tachycardia_bpm=120, asystole_s=3)
    limits = change(configured=configured, limits={"profile": "exertion"}).limits
    assert (limits["tachycardia_bpm"], limits["asystole_s"]) == (190, 3)
    assert change(configured=AlarmLimits(profile="exertion"), limits={"profile": "rest"}).limits == dict(
        DEFAULTS
    )


def test_own_limits_outlast_a_configuration_that_contradicts_them():
    wearer = Wearer(limits={"tachycardia_bpm": 90})
    assert limits_in_force(AlarmLimits(bradycardia_bpm=95), wearer).tachycardia_bpm == 90


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"name": "x" * 61}, "shorten it to 60"),
        ({"name": "Red\n1"}, r"U\+000A"),
        ({"team": "\ud800"}, r"U\+D800"),
        ({"name": "Red\u202e"}, r"U\+202E"),
        ({"note": "  "}, "empty"),
        ({"note": "Went in", "time_s": None}, "no open session"),
        ({"standing": True, "time_s": None}, "no open session"),
        ({"note": "Went in", "timeline": [None] * MOST_ENTRIES}, "end it"),
        ({"break_s": -1}, "a break lasts"),
        ({"break_s": math.nan}, "a break lasts"),
        ({"break_s": 1e6}, "a break lasts"),
        ({"limits": {"tachy": 150}}, "no limit 'tachy'"),
        ({"limits": {"tachycardia_bpm": 900}}, "tachycardia_bpm must be less than"),
        ({"limits": {"no_data_s": True}}, "no_data_s must be a valid number"),
        ({"limits": {"tachycardia_bpm": 90, "bradycardia_bpm": 95}}, "must be below"),
        ({"limits": {"profile": "sleep"}}, "profile must be 'rest' or 'exertion'"),
    ],
)
def test_a_bad_change_is_refused_with_its_cause(asked, cause):
    with pytest.raises(ChangeRefusedError, match=cause):
        change(**asked)
