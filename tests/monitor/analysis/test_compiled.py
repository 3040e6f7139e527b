"""Which kernels are loaded when, and the cache of compiled code."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from drivers.chunk import Acceleration, Chunk
from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis import compiled
from monitor.analysis.quality.baseline import find_baseline
from monitor.analysis.stream.analyzer import Analyzer, keep_to_alarms
from monitor.model.events import Second
from tests.support.signals import Run

PRELUDE = """
import gc, pickle, sys
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.stream.analyzer import Analyzer, keep_to_alarms
from monitor.analysis.stream.warm_up import warm_up, warm_up_alarms
chunks = pickle.load(sys.stdin.buffer)
"""
LOADED_AFTER_WARMING_UP = """
def loaded():
    kernels = [each for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher"]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}
warm_up_alarms(AnalysisSettings())
first = loaded()
for chunk in chunks:
    keep_to_alarms(analyzer := Analyzer()), analyzer.feed(chunk)
found = [first, loaded() - first]
warm_up()
every = loaded()
for chunk in chunks:
    (analyzer := Analyzer()).feed(chunk), analyzer.finish()
found += [every, loaded() - every]
"""


def in_a_new_process(script, chunks, **environment):
    command = [sys.executable, "-c", f"{PRELUDE}{script}pickle.dump(found, sys.stdout.buffer)"]
    output = subprocess.check_output(command, input=pickle.dumps(chunks), env=os.environ | environment)
    return pickle.loads(output)


def chunk(seconds, *script, rate_hz=250, channels=1, unit="uV"):
    block = SyntheticEcg(rate_hz, channels=channels, script=script, seed=1).read(seconds * rate_hz)
    acc = Acceleration(samples_mg=np.random.default_rng(1).integers(-900, 900, (3, seconds * 10)), rate_hz=10)
    return Chunk(samples=block.samples, rate_hz=rate_hz, unit=unit, acc=acc)


@pytest.fixture(scope="module")
def chunks():
    broken = chunk(16, Scene(mains_mv=0.3, muscle_mv=0.1, wander_mv=1), rate_hz=130, channels=2, unit="adu")
    broken.samples[:, 500:700], broken.samples[:, 1200:] = np.nan, 0
    return [
        chunk(32, Scene(ventricular_share=0.2), Scene(22, rhythm="asystole")),
        chunk(10, Scene(rhythm="vf")),
        broken,
    ]


def test_keeping_to_alarms_gives_the_same_rates_and_alarms(chunks):
    kinds = set()
    for each in chunks:
        keep_to_alarms(analyzer := Analyzer())
        first, whole = Run(analyzer.feed(each)), Run(Analyzer().feed(each))
        assert [(alarm.kind, alarm.start_s) for alarm in first.alarms] == [
            (alarm.kind, alarm.start_s) for alarm in whole.alarms
        ]
        assert [s.heart_rate_bpm for s in first.of(Second)] == [s.heart_rate_bpm for s in whole.of(Second)]
        assert not first.windows and not first.beats
        kinds.update(first.kinds)
    assert kinds >= {"asystole", "ventricular_rhythm", "lead_off"}


def test_warming_up_loads_every_kernel_that_a_device_can_need_and_those_for_alarms_first(chunks):
    for_alarms, missed_for_alarms, every, missed = in_a_new_process(LOADED_AFTER_WARMING_UP, chunks)
    assert not missed_for_alarms and not missed
    assert 0 < len(for_alarms) < len(every) / 2


@pytest.mark.parametrize("size", [1283, 2560])
def test_the_baseline_is_a_running_median(size):
    slow = np.random.default_rng(0).standard_normal(size, "f")
    around = sliding_window_view(np.pad(2 * slow[4::8], 12, "symmetric"), 25)[::4]
    low, median, high = np.percentile(around, [25, 50, 75], axis=1)
    baseline = find_baseline(slow, 2)
    assert baseline.level_mv[3:-3] == pytest.approx(median[3:-3])
    assert baseline.waves_mv == pytest.approx(np.mean(high - low), rel=1e-5)


def test_a_change_in_an_imported_file_renames_a_kernel_s_cache(tmp_path, monkeypatch):
    (package := tmp_path / "monitor" / "analysis").mkdir(parents=True)
    monkeypatch.setattr(compiled, "__file__", str(package / "compiled.py"))
    (package / "caller.py").write_text("from monitor.analysis.callee import part\n")
    checksums = []
    for text in ("part = 1", "part = 2", "part = 1"):
        (package / "callee.py").write_text(text)
        checksums.append(compiled._checksum("monitor.analysis.caller"))
        compiled._checksum.cache_clear()
    assert checksums[0] == checksums[2] != checksums[1]
