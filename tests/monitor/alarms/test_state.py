import pytest

from monitor.alarms.finding import Finding, Place
from monitor.alarms.state import DeviceAlarms
from monitor.model.events import AlarmChange
from monitor.model.wearers import Assignment, Wearer

ALPHA = Assignment("p1", Wearer("Alpha 1"))
BRAVO = Assignment("p1", Wearer("Bravo 1"), from_s=11)
RAISED, ACKNOWLEDGED, RECOVERED = ("raised", None), ("acknowledged", None), ("cleared", "recovered")


class Watched:
    """Watch time is the Unix time."""

    def __init__(self, stored=()):
        self.alarms, self.stored, self.told = DeviceAlarms(ALPHA), {}, []
        for record in stored:
            self.alarms.restore(record)

    def take(self, updates):
        self.stored |= {record.id: record for record, _ in updates}
        self.told += [(record.state, record.reason) for record, is_news in updates if is_news]

    def find(self, kind, start_s, seen_s, *, ended=False, age_s=0, session="s1", skipped=False, severity=0):
        change = AlarmChange(kind, start_s, seen_s if ended else None, severity=severity)
        finding = Finding(
            change, ALPHA, Place(session, start_s, start_s), seen_s, age_s, not age_s, age_s > 60
        )
        self.take((self.alarms.review if skipped else self.alarms.follow)(finding, seen_s + age_s))

    def see_evidence(self, time_s):
        self.take(self.alarms.rule_out(bool, time_s, time_s))

    def act(self, trigger, now_s):
        for record in self.alarms.active + self.alarms.unseen:
            self.take(self.alarms.act(record.id, trigger, now_s))

    def acknowledge(self, now_s):
        self.act("acknowledge", now_s)

    def tick(self, now_s, duty="on", is_rate_missed=False):
        self.take(self.alarms.tick(now_s, 120, duty, is_rate_missed=is_rate_missed))


@pytest.mark.parametrize(("kind", "kept"), [("asystole", 1), ("tachycardia", 1), ("lead_off", 0)])
def test_an_alarm_about_the_wearer_that_ends_unseen_stays_in_view(kind, kept):
    p1 = Watched()
    p1.find(kind, 10, 20, ended=True)
    assert (p1.told, p1.alarms.active, len(p1.alarms.unseen)) == ([RAISED, RECOVERED], (), kept)
    p1.acknowledge(30)
    assert (p1.told, p1.alarms.unseen) == ([RAISED, RECOVERED], ())


@pytest.mark.parametrize(
    ("kind", "again"),
    [("asystole", True), ("poor_signal", True), ("lead_off", False), ("tachycardia", False)],
)
def test_an_acknowledged_alarm_that_may_be_or_hide_an_arrest_sounds_again(kind, again):
    p1 = Watched()
    p1.find(kind, 10, 10)
    p1.acknowledge(20)
    p1.tick(139)
    assert p1.told == [RAISED, ACKNOWLEDGED]
    p1.tick(140)
    assert p1.told == [RAISED, ACKNOWLEDGED] + [RAISED] * again
    assert [alarm.repeat for alarm in p1.stored.values()] == [again]


@pytest.mark.parametrize("skipped", [False, True])
@pytest.mark.parametrize(
    ("kind", "age_s", "is_raised"),
    [("asystole", 3599, True), ("asystole", 3601, False), ("bradycardia", 70, False)],
)
def test_of_late_findings_only_an_emergency_of_the_last_hour_is_raised(kind, age_s, is_raised, skipped):
    p1 = Watched()
    p1.find(kind, 10, 20, ended=True, age_s=age_s, skipped=skipped)
    p1.see_evidence(4000)
    (alarm,) = p1.stored.values()
    assert alarm.late and alarm.end_s == 20 and alarm.is_filed != is_raised
    assert p1.told == [RAISED] * is_raised
    p1.acknowledge(4010)
    assert p1.told == [RAISED, ACKNOWLEDGED, ("cleared", "acknowledged")] * is_raised


def test_an_earlier_emergency_is_told_beside_one_that_lasts():
    p1 = Watched()
    p1.find("asystole", 200, 210)
    p1.find("asystole", 10, 20, ended=True, age_s=190, skipped=True)
    assert [(alarm.start_s, alarm.latched) for alarm in p1.alarms.active] == [(200, False), (10, True)]


def test_two_arrests_in_a_skipped_stretch_are_two_alarms_whenever_the_present_is_seen():
    p1 = Watched()
    p1.find("asystole", 10, 15, age_s=190, skipped=True)
    p1.see_evidence(205)
    p1.find("asystole", 10, 30, ended=True, age_s=190, skipped=True)
    p1.find("asystole", 60, 80, ended=True, age_s=190, skipped=True)
    assert [alarm.start_s for alarm in p1.alarms.active] == [10, 60]


@pytest.mark.parametrize(
    ("before", "replayed_until_s", "told"),
    [
        ([], 15, [RAISED]),
        ([], 25, [RAISED, RECOVERED]),
        ([15], 15, []),
        ([15, "acknowledge"], 25, [RECOVERED]),
        ([15, 20], 15, []),
        ([15, 20, "acknowledge"], 25, []),
    ],
)
def test_a_successor_that_analyses_the_same_signal_tells_only_what_is_new(before, replayed_until_s, told):
    first = Watched()
    for step in before:
        first.acknowledge(21) if step == "acknowledge" else first.find("asystole", 14, step, ended=step == 20)
    second = Watched(first.stored.values())
    for seen_s in range(14, min(replayed_until_s, 20) + 1):
        second.find("asystole", 14, seen_s, ended=seen_s == 20, age_s=10)
    assert second.told == told


@pytest.mark.parametrize("has_ended", [False, True])
def test_an_alarm_that_outlasted_its_session_is_not_told_again_when_the_next_is_replayed(has_ended):
    first = Watched()
    first.find("asystole", 100, 100)
    first.acknowledge(106)
    first.find("asystole", 105, 120, ended=has_ended, session="s2")
    second = Watched(first.stored.values())
    for seen_s in range(105, 121):
        second.find("asystole", 105, seen_s, ended=has_ended and seen_s == 120, age_s=10, session="s2")
    assert second.told == []
    second.find("asystole", 130, 130, session="s2")
    assert second.told == [RAISED] * has_ended


def test_an_emergency_out_of_sight_is_not_ended_by_acknowledging_but_by_closing():
    p1 = Watched()
    p1.find("asystole", 10, 10)
    p1.take(p1.alarms.lose_sight(15))
    p1.acknowledge(20)
    p1.tick(140)
    p1.acknowledge(141)
    assert p1.told == [RAISED, ACKNOWLEDGED] * 2 and p1.alarms.has_open_emergency
    p1.act("close", 150)
    assert p1.told[-1] == ("cleared", "closed") and not p1.alarms.needs_attention


def test_an_acknowledged_emergency_that_comes_back_into_sight_sounds_again():
    p1 = Watched()
    p1.find("asystole", 10, 10)
    p1.acknowledge(11)
    p1.take(p1.alarms.lose_sight(15))
    p1.find("asystole", 10, 10)
    assert p1.told == [RAISED, ACKNOWLEDGED]
    p1.find("asystole", 50, 55, session="s2")
    assert p1.told == [RAISED, ACKNOWLEDGED, RAISED]
    assert [(alarm.repeat, alarm.latched) for alarm in p1.alarms.active] == [(1, False)]


def test_a_break_mutes_only_what_a_patch_on_a_table_would_raise_and_that_comes_back_afresh():
    p1 = Watched()
    p1.find("lead_off", 10, 10)
    p1.tick(11, "resting")
    p1.take(p1.alarms.sound("no_data", "", Place("s1", 12, 12), 12))
    p1.find("lead_off", 10, 12)
    assert p1.told == [RAISED, ("cleared", "break")]
    p1.find("asystole", 13, 13)
    p1.tick(20)
    p1.find("lead_off", 10, 21)
    assert [alarm.kind for alarm in p1.alarms.active] == ["asystole", "lead_off"] and len(p1.stored) == 3


@pytest.mark.parametrize(
    ("duty", "severity", "sounds"), [("resting", 0, 0), ("resting", 1, 1), ("off", 1, 0)]
)
def test_the_alarm_that_says_to_check_the_wearer_sounds_on_a_break(duty, severity, sounds):
    p1 = Watched()
    p1.tick(5, duty)
    p1.find("poor_signal", 10, 10, severity=severity)
    assert p1.told == [RAISED] * sounds


def test_the_last_alarm_that_accounts_for_a_missing_rate_waits_for_the_rate():
    p1 = Watched()
    p1.find("lead_off", 10, 10)
    p1.tick(25, is_rate_missed=True)
    p1.find("lead_off", 10, 26, ended=True)
    p1.tick(27, is_rate_missed=True)
    assert p1.told == [RAISED]
    p1.tick(29)
    assert p1.told == [RAISED, RECOVERED] and [alarm.end_s for alarm in p1.stored.values()] == [26]


def test_an_alarm_follows_a_corrected_name_and_keeps_it_through_a_hand_over():
    p1 = Watched()
    p1.find("asystole", 10, 10)
    p1.take(p1.alarms.reassign(Assignment("p1", Wearer("Alpha 2")), 10))
    p1.take(p1.alarms.reassign(BRAVO, 11))
    p1.see_evidence(40)
    assert [(alarm.wearer, alarm.latched) for alarm in p1.alarms.active] == [("Alpha 2", True)]


def test_what_nobody_acknowledges_is_bounded():
    p1 = Watched()
    for start_s in range(0, 3000, 10):
        p1.find("asystole", start_s, start_s + 1, ended=True)
    assert [alarm.start_s for alarm in p1.alarms.unseen] == list(range(2800, 3000, 10))
    assert sum(p1.alarms.find(alarm_id) is not None for alarm_id in p1.stored) < 90
