import pytest

from benchmarks.load import latency_p99_s, measure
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


def test_a_small_load_is_counted_from_the_store():
    program("mosquitto")
    figures = measure(3, 6, "json")
    assert (figures["sent"], figures["stored"], figures["lost"]) == (4500, 4500, 0)
    assert figures["windows"] + figures["windows_shed"] == 3
    assert 50 < figures["peak_rss_mb"] < 2000
