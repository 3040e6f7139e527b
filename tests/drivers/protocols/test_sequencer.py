import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from drivers.chunk import Chunk
from drivers.protocols.sequencer import Sequencer
from tests.support.patches import COUNT, KeepingSink, payload

HOUR = 7200  # in messages


class Link:
    """Sends one device's messages half a second apart, or as a burst."""

    def __init__(self, position=None):
        self.sink = KeepingSink({"p": position})
        self.sequencer = Sequencer(self.sink)
        self.now_s = 0.0

    def send(self, *numbers, pause_s=0.5, **fields):
        for number in numbers:
            self.sequencer.receive("p", payload(number, **fields), self.now_s, receipt=number)
            self.wait(pause_s)

    def send_other_samples(self, *numbers, **fields):
        for number in numbers:
            self.send(number, samples=[-1 - number, *[7] * (COUNT - 1)], **fields)

    def wait(self, seconds):
        self.now_s += seconds
        self.sequencer.expire(self.now_s)

    @property
    def sessions(self):
        self.sequencer.flush()
        groups = itertools.groupby(self.sink.chunks, lambda chunk: chunk.boot)
        return [(boot, [chunk.index / COUNT for chunk in chunks]) for boot, chunks in groups]


@pytest.fixture
def link():
    return Link()


def test_messages_in_order_pass_at_once(link):
    link.send(0, 1, 2, pause_s=0)
    assert link.sink.holds_ramp("p", 0, 3)
    assert not link.sink.notes and not link.sink.rejected


def test_repeats_are_dropped_and_reordering_is_mended(link):
    link.send(1, 0, 0, 3, 3, 2, 1, 4, pause_s=0.1)
    assert link.sink.holds_ramp("p", 0, 5)
    assert link.sink.notes == {"repeat": 3, "reorder": 2}


def test_a_lost_message_becomes_a_gap_and_is_refused_if_it_comes_after_all(link):
    link.send(0, 2, pause_s=0.1)
    assert link.sequencer.waiting() == [2]
    link.wait(1)
    assert link.sequencer.waiting() == []
    link.send(1, 3)
    assert link.sessions == [("a", [0, 2, 3])]
    assert link.sink.rejected == {"late": 1}


def test_a_message_cut_another_way_gives_only_its_new_samples(link):
    link.send(0)
    link.send(0, index=100, samples=list(range(100, 250)), time=1000.0)
    assert link.sink.holds_ramp("p", 0, 2)
    assert link.sink.chunks[1].time_s == 1000.1


def test_a_whole_recording_sent_twice_counts_once(link):
    link.send(*range(600), *range(601), pause_s=0.001)
    assert link.sessions == [("a", list(range(601)))]
    assert link.sink.notes == {"repeat": 600}


def test_a_new_boot_begins_a_session_and_stragglers_do_not_bring_the_old_one_back(link):
    link.send(0, 1)
    link.send_other_samples(0, boot="b")
    link.send(2, 0, 1)
    link.send_other_samples(1, boot="b")
    assert link.sessions == [("a", [0, 1]), ("b", [0, 1])]
    assert (link.sink.notes, link.sink.rejected) == ({"reboot": 1}, {"old_boot": 3})


@pytest.mark.parametrize("numbers", [(1, 0, 2), (1, 2, 3), (5000,)])
def test_a_new_boot_is_taken_without_its_first_message_in_front(link, numbers):
    link.send(0, 1)
    link.send(*numbers, boot="b")
    link.wait(1)
    assert len(link.sink.chunks) == 2 + len(numbers)
    assert link.sessions[1] == ("b", sorted(numbers))


@pytest.mark.parametrize("numbers", [range(4), (1, 0, 2), range(1, 12)], ids=["whole", "swapped", "lost"])
@pytest.mark.parametrize("uptime", [20, 500])
def test_a_reboot_that_keeps_its_boot_id_loses_nothing(link, uptime, numbers):
    link.send(*range(uptime))
    link.send_other_samples(*numbers)
    assert link.sessions == [("a", list(range(uptime))), ("a~1", sorted(numbers))]
    assert link.sink.notes["reboot"] == 1


def test_stragglers_after_such_a_reboot_do_not_move_the_count(link):
    link.send(*range(100))
    link.send_other_samples(0)
    link.send(99, 100, pause_s=0)
    link.send_other_samples(*range(1, 8))
    assert link.sessions[1:] == [("a~1", list(range(8)))]
    assert link.sink.rejected == {"old_boot": 1, "stray": 1}


def test_a_flat_line_that_reboots_is_told_by_its_pace(link):
    link.send(*range(30), *range(10), samples=[0] * COUNT)
    assert link.sessions == [("a", list(range(30))), ("a~1", list(range(10)))]


def test_the_same_samples_at_a_later_time_are_a_new_session(link):
    for began_s in (1000, 1000, 2000):
        for number in range(3):
            link.send(number, time=began_s + number / 2)
    assert link.sessions == [("a", [0, 1, 2]), ("a~1", [0, 1, 2])]


def test_a_recording_played_again_after_its_end_is_a_new_session(link):
    for _ in range(2):
        link.send(0, 1)
        link.send(2, end=True)
        link.wait(15)
    assert link.sessions == [("a", [0, 1, 2]), ("a~1", [0, 1, 2])]


def test_one_conflicting_message_changes_nothing(link):
    link.send(0, 1, 2)
    link.send_other_samples(1)
    link.send(3)
    assert link.sink.holds_ramp("p", 0, 4)
    assert link.sink.rejected == {"conflict": 1}


def test_an_empty_end_waits_for_its_data_and_takes_the_sessions_format(link):
    two_channels = {"samples": [[1] * COUNT] * 2, "rate_hz": 500}
    link.send(0, **two_channels)
    for _ in range(2):
        link.sequencer.receive("p", b'{"v": 1, "boot": "a", "index": 250, "end": true}', link.now_s)
    link.send(1, **two_channels)
    end = link.sink.chunks[-1]
    assert [chunk.end for chunk in link.sink.chunks] == [False, False, True]
    assert (end.samples.shape, end.rate_hz, end.unit, end.index) == ((2, 0), 500, "uV", 250)


@pytest.mark.parametrize("last", [{"samples": []}, {}], ids=["stale index", "last message again"])
def test_a_sloppy_end_still_ends(link, last):
    link.send(0, 1)
    link.send(1, 1, end=True, **last)
    assert [(chunk.index, chunk.count) for chunk in link.sink.chunks if chunk.end] == [(250, 0)]


def test_data_after_the_end_goes_on_and_a_repeated_end_does_not_close_it(link):
    link.send(0)
    link.send(1, samples=[], end=True)
    link.send(1)
    link.send(1, samples=[], end=True)
    link.send(2)
    assert [chunk.end for chunk in link.sink.chunks] == [False, True, False, False]


def test_an_end_closes_only_its_own_session(link):
    link.send(0, samples=[], end=True)
    link.send(0)
    link.send(0, 9, boot="other", samples=[], end=True)
    link.wait(5)
    link.send(1)
    assert link.sessions == [("a", [0, 1])]
    assert not any(chunk.end for chunk in link.sink.chunks)


@pytest.mark.parametrize("label", ["a", "a~2"])
def test_it_resumes_from_the_stored_position(label):
    link = Link((label, 3 * COUNT))
    link.send(*range(5), pause_s=0)
    assert link.sessions == [(label, [3, 4])]
    link.send_other_samples(0)
    assert link.sessions[1] == ({"a": "a~1", "a~2": "a~3"}[label], [0])


def test_redelivered_messages_of_an_earlier_boot_are_not_a_new_session():
    link = Link(("b", 2 * COUNT))
    link.send(98, 99, pause_s=0)
    link.send(0, 1, 2, boot="b", pause_s=0)
    assert link.sessions == [("b", [2])]


def test_a_reboot_with_the_same_id_while_the_monitor_was_down_is_found():
    link = Link(("a", 1000 * COUNT))
    link.send(*range(40, 50))
    assert link.sessions == [("a~1", list(range(40, 50)))]


@pytest.mark.parametrize(("number", "reason"), [(HOUR + 10, "gap_too_long"), (HOUR - 10, "stray")])
def test_one_wild_index_is_refused(link, number, reason):
    link.send(0, number, 1, 2, 3)
    assert link.sessions == [("a", [0, 1, 2, 3])]
    assert link.sink.rejected == {reason: 1}


@pytest.mark.parametrize(("away", "boots"), [(HOUR - 10, ["a"]), (HOUR + 10, ["a", "a~1"])])
def test_a_patch_that_was_away_for_long_comes_back(link, away, boots):
    link.send(0, away, away + 1, away + 2)
    assert [boot for boot, _ in link.sessions] == boots
    assert len(link.sink.chunks) == 4


def test_many_jumps_claim_no_more_than_one(link):
    link.send(*range(0, 1000 * 1000, 1000), pause_s=0.001)
    assert [(boot, max(numbers) <= HOUR) for boot, numbers in link.sessions] == [("a", True)]
    assert link.sink.rejected["gap_too_long"] + len(link.sink.chunks) == 1000


@pytest.mark.parametrize("change", [{"rate_hz": 500}, {"unit": "mV"}, {"samples": [[1] * COUNT] * 2}])
def test_a_changed_format_is_refused_once_and_a_new_session_if_it_lasts(link, change):
    link.send(0)
    link.send(1, **change)
    link.send(1)
    link.send(2, 3, **change)
    assert link.sessions == [("a", [0, 1]), ("a~1", [2, 3])]
    assert link.sink.rejected == {"format_changed": 1}


def test_a_wavering_rate_is_held_steady(link):
    link.send(0)
    link.send(1, rate_hz=250.2)
    assert [chunk.rate_hz for chunk in link.sink.chunks] == [250, 250]


def test_what_waits_is_bounded(link):
    link.send(0, *range(2, 2000), pause_s=0)
    link.send(*range(1, 1900), pause_s=0)
    assert len(link.sequencer.waiting()) <= 256
    assert len(link.sink.chunks) == 1999


def test_large_messages_of_many_devices_do_not_stay_in_memory():
    sink = KeepingSink()
    sink.deliver = lambda chunk: None
    sequencer = Sequencer(sink)
    tracemalloc.start()
    for number, index in itertools.product(range(200), (0, 10**12)):
        samples = np.zeros((1, 400_000))
        sequencer.push(Chunk(samples=samples, rate_hz=250, unit="uV", index=index, device=f"p{number}"), 0)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 100e6  # of the 1,280 MB that were sent


def test_names_and_the_number_of_devices_are_limited_and_the_silent_make_room():
    sink = KeepingSink()
    sequencer = Sequencer(sink, max_devices=2)
    for name in ("a", "b", "c", "", "x" * 65, "<b>", "a\n"):
        sequencer.receive(name, payload(), 0)
    sequencer.receive("a", payload(1), 500)
    sequencer.receive("c", payload(), 700)
    assert sink.rejected == {"device_limit": 1, "bad_topic": 4}
    assert [chunk.device for chunk in sink.chunks] == ["a", "b", "a", "c"]


def test_a_flood_of_malformed_messages_is_explained_once(link, caplog):
    link.send(0, 1, 2, rate_hz=5)
    assert link.sink.rejected == {"bad_rate": 3}
    assert [record.message for record in caplog.records] == [
        "skipped a message from 'p' (bad_rate): `rate_hz` must be from 100 to 2000"
    ]


@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0, 0.9)), min_size=1, max_size=40))
def test_every_message_that_arrives_within_the_wait_is_delivered_once(fates):
    link = Link()
    arrivals = [(n / 2 + delay_s, n) for n, (copies, delay_s) in enumerate(fates) for _ in range(copies)]
    for at_s, number in sorted(arrivals):
        link.wait(at_s - link.now_s)
        link.send(number, pause_s=0)
    sent = sorted({number for _, number in arrivals})
    assert link.sessions == ([("a", sent)] if sent else [])


any_message = st.fixed_dictionaries(
    {
        "index": st.integers(0, 12).map(lambda n: 60 * n) | st.sampled_from([5000, 5060, 10**7, 10**7 + 60]),
        "boot": st.sampled_from(["a", "a", "a", "b", "a~1"]),
        "samples": st.sampled_from([[], [0] * 60, list(range(60)), [3] * 120, [[1] * 60] * 2]),
        "end": st.sampled_from([False] * 5 + [True]),
    }
)


@settings(max_examples=200, phases=[Phase.generate])
@given(st.lists(st.tuples(any_message, st.sampled_from([0, 0.25, 3])), max_size=25))
def test_no_input_breaks_the_promise_to_the_sink(messages):
    link = Link()
    for fields, pause_s in messages:
        link.send(0, pause_s=pause_s, **fields)
    link.sequencer.flush()
    assert link.sequencer.waiting() == []
    for before, after in itertools.pairwise(link.sink.chunks):
        if before.boot == after.boot:
            assert after.index >= before.end_index
            assert after.channels == before.channels
            assert before.end or after.index - before.end_index <= 3600 * 250


def test_repeats_of_an_unknown_boot_do_not_shut_out_the_count_that_goes_on():
    link = Link(position=("b", 100 * COUNT))
    link.send(*range(20), boot="a", pause_s=0)
    link.send(*range(120), boot="b", pause_s=0)
    assert link.sessions[-1][1][-20:] == list(range(100, 120))
