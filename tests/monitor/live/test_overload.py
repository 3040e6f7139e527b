import pytest

from monitor.live.overload import Overload


def rounds(cost, lag_s=0.5, hiccup_s=0.0):
    """(lag, shed) of each round, where a second of all devices' signal takes `cost` s, or 0.4 s if shed."""
    overload, now_s, seen = Overload(), 0.0, []
    for number in range(200):
        overload.update(lag_s, now_s)
        seen.append((lag_s, overload.shedding))
        done_s = min(lag_s, 5.0)
        took_s = 0.05 + done_s * (0.4 if overload.shedding else cost) + (hiccup_s if number == 50 else 0)
        lag_s, now_s = lag_s - done_s + took_s, now_s + took_s
    return seen


@pytest.mark.parametrize("start", [{"lag_s": 60}, {"hiccup_s": 10}])
def test_a_lag_that_can_be_caught_up_costs_no_window(start):
    assert not any(shed for _, shed in rounds(0.7, **start))


@pytest.mark.parametrize("cost", [1.1, 1.8, 4])
def test_under_overload_the_lag_stays_short_and_some_windows_are_still_judged(cost):
    lags_s, shed = zip(*rounds(cost)[30:], strict=True)
    assert max(lags_s) < 3 and set(shed) == {True, False}
