import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import patchwatch
from monitor.result import EventLog
from monitor.store import Store
from tests.support.recordings import ecg_mv, table, write_ecg_csv
from tests.support.stored import store_session


def findings(result):
    """All but the names. Windows are judged in batches, which moves the last digits of their quality."""
    document = {**result.to_dict(), "source": "", "channel_names": []}
    qualities = [verdict.pop("quality") for w in document["windows"] for verdict in (w, *w["channels"])]
    grades = [grade for grade in (document["grade"], *document["grade_by_hour"]) if grade]
    figures = [
        figure for grade in grades for figure in (grade.pop("p_noisy"), *grade.pop("features").values())
    ]
    return document, pytest.approx(qualities + figures, abs=1e-4), qualities + figures


def assert_same(one, other):
    (document, about, _), (other_document, _, figures) = findings(one), findings(other)
    assert document == other_document
    assert figures == about


def test_every_public_name_exists_and_none_is_imported_for_the_help():
    assert all(getattr(patchwatch, name) is not None for name in [*patchwatch.__all__, "__version__"])
    assert not hasattr(patchwatch, "Spool")
    code = "import sys, patchwatch, monitor.cli.analyze, monitor.cli.export; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_each_name_is_the_one_that_a_type_checker_is_told_of():
    """The plug-in names are thereby the very classes that `drivers.protocols` gives."""
    tree = ast.parse(Path(patchwatch.__file__).read_text())
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert sorted(homes) == sorted(patchwatch.__all__)
    for name, home in homes.items():
        assert getattr(patchwatch, name) is getattr(importlib.import_module(home), name)


def test_a_file_an_array_and_a_live_session_give_the_same_result(tmp_path):
    ecg = ecg_mv(330)
    kept = np.r_[0:10_000, 75_000 : ecg.size]
    text = table(
        "time_s,ecg_mV", np.arange(ecg.size) / 250, np.where(np.isin(range(ecg.size), kept), ecg, np.nan)
    )
    (tmp_path / "a.csv").write_text(text)
    recording = patchwatch.open_recording(tmp_path / "a.csv")
    from_file = patchwatch.analyze(tmp_path / "a.csv")
    assert from_file.gaps.tolist() == [(40, 300, 65_000)]
    assert_same(from_file, patchwatch.analyze(recording.read(), rate_hz=250, unit="mV"))
    store_session(
        tmp_path / "data", [chunk for chunk in recording.chunks(0.5) if np.isfinite(chunk.samples).any()]
    )
    with Store(tmp_path / "data") as store:
        assert_same(from_file, store.find("last").result())


def test_a_long_jump_in_time_equals_one_jump_of_the_index(tmp_path):
    ecg = ecg_mv(140)
    (tmp_path / "a.csv").write_text(table("time_s,ecg_mV", np.r_[0:5000, 38_000:68_000] / 250, ecg))
    analyzer = patchwatch.Analyzer()
    chunks = patchwatch.open_recording(tmp_path / "a.csv").chunks(1000)
    logs = [*(EventLog(analyzer.feed(chunk)) for chunk in chunks), EventLog(analyzer.finish())]
    expected = patchwatch.Result(logs, source="", rate_hz=250, duration_s=272, unit="mV")
    expected.finish()
    assert_same(patchwatch.analyze(tmp_path / "a.csv"), expected)


def test_a_read_only_array_twice_and_in_any_form():
    counts = np.round(np.outer([1, -1], ecg_mv(15)) * 200).astype(np.int16)
    counts.flags.writeable = False
    first = patchwatch.analyze(counts, rate_hz=250).to_dict()
    assert len(first["beats"]) >= 18
    for same in (counts, counts.T, counts.tolist()):
        assert patchwatch.analyze(same, rate_hz=250).to_dict() == first


@pytest.mark.parametrize(
    ("samples", "options", "error", "message"),
    [
        ([1, 2], {}, patchwatch.ConfigError, "give rate_hz"),
        ([1, 2], {"rate_hz": 10}, patchwatch.ConfigError, "100 to 2000 Hz"),
        ([], {"rate_hz": 250}, patchwatch.InputError, "empty"),
        (["a"], {"rate_hz": 250}, patchwatch.InputError, "not an array of numbers"),
        (np.zeros((12, 500)), {"rate_hz": 250}, patchwatch.InputError, "one to 3 channels"),
    ],
)
def test_a_wrong_array_is_explained(samples, options, error, message):
    with pytest.raises(error, match=message):
        patchwatch.analyze(samples, **options)


def test_cleaning_keeps_the_shape_and_takes_out_the_mains():
    ecg = ecg_mv(20)
    noisy = ecg + 0.3 * np.sin(2 * np.pi * 60 * np.arange(ecg.size) / 250)
    result = patchwatch.analyze(noisy, rate_hz=250, unit="mV")
    assert np.std(patchwatch.clean(noisy, result) - ecg) < 0.03
    assert patchwatch.clean(noisy[:, None], result).shape == (ecg.size, 1)
    with pytest.raises(patchwatch.InputError, match="give the same"):
        patchwatch.clean(noisy[:-250], result)


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/reference/python-api.md").read_text()
    monkeypatch.chdir(tmp_path)
    write_ecg_csv(tmp_path / "ecg.csv", 70)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert "clean" in capsys.readouterr().out
