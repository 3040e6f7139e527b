import pytest

from monitor.alarms.freshness import Ages, judge


@pytest.mark.parametrize(("behind_s", "cause"), [(0.0, "unanalysed"), (4.8, "behind")])
def test_samples_that_wait_while_the_stream_cannot_be_read_are_no_fault_of_the_analysis(behind_s, cause):
    ages = Ages(4.8, 4.8, analysed_s=5.3, waiting_s=5.0, behind_s=behind_s, timing="live", is_lossy=False)
    assert judge(ages, patience_s=5.0) == cause
