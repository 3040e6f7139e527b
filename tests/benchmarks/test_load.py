import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.load import alarm_figures, audit, latency_p99_s, measure, percentile_99
from benchmarks.load_sender import Wearer
from monitor.store import database
from monitor.store.chunks import to_block
from monitor.store.tables import Tables
from tests.support.rig import Patch, Rig, ecg
from tests.support.system import program

HISTOGRAM = """\
# TYPE patchwatch_verdict_latency_seconds histogram
patchwatch_verdict_latency_seconds_bucket{le="0.1"} 90
patchwatch_verdict_latency_seconds_bucket{le="1.0"} 99
patchwatch_verdict_latency_seconds_bucket{le="+Inf"} 100
"""


@pytest.mark.parametrize(("windows", "expected_s"), [(100, 1.0), (110, None), (0, None)])
def test_a_window_without_a_timely_verdict_counts_against_the_latency(windows, expected_s):
    assert latency_p99_s(HISTOGRAM, windows) == expected_s


@pytest.mark.parametrize(("never", "expected_s"), [(1, 0.2), (2, None)])
def test_a_verdict_that_never_shows_counts_against_the_latency(never, expected_s):
    assert percentile_99([math.inf] * never + [0.2] * (100 - never)) == expected_s


def test_an_alarm_counts_only_for_its_own_patch_and_after_the_onset():
    wearers = [Wearer(np.empty(0), 0, 20, [name], began_s=100) for name in "ab"]
    heard = [(119, "b", "ventricular_rhythm"), (126, "a", "ventricular_rhythm"), (127, "b", "poor_signal")]
    figures = alarm_figures([(s, {"id": s, "device": d, "kind": kind}) for s, d, kind in heard], wearers)
    assert figures == {"fibrillations": 2, "alarms_missed": 1, "alarm_delay_max_s": 6, "alarms_false": 1}


async def test_a_loss_is_not_hidden_by_a_repeat_or_by_a_wrong_value(tmp_path):
    async with Rig(tmp_path) as rig:
        chunk = Patch().chunk(20, end=True)
        rig.pipeline.deliver(chunk)
        (session,) = rig.pipeline.sessions.unfinished.values()
        await rig.pipeline.end_session(session.id)
    connection = database.open_writer(tmp_path)
    Tables(connection).write([to_block(session.id, [replace(chunk.part(1000, 2250), end=False)])])
    connection.close()
    sent = ecg()[0, :6250].copy()
    sent[7] += 1
    figures = audit(tmp_path, [Wearer(sent, 0, patches=["p1"])])
    assert figures["sent"] == figures["stored"]
    assert (figures["lost"], figures["duplicated"]) == (1251, 1250)
    assert (figures["windows_expected"], figures["windows_missing"]) == (4, 1)


def test_a_small_load_is_counted_from_the_store():
    program("mosquitto")
    figures = measure(3, 6, "json", connections=2)
    assert (figures["sent"], figures["stored"], figures["lost"], figures["duplicated"]) == (4500, 4500, 0, 0)
    assert figures["windows"] + figures["windows_shed"] == figures["windows_expected"] == 3
    assert 50 < figures["peak_rss_mb"] < 2000


def test_verdicts_and_a_fibrillation_are_seen_from_outside():
    figures = measure(3, 24, "binary", "embedded")
    assert (figures["lost"], figures["windows_missing"]) == (0, 0)
    assert (figures["fibrillations"], figures["alarms_missed"]) == (1, 0)
    assert figures["verdicts_timed"] > 0
