import json

import pytest
from click.testing import CliRunner

from drivers.errors import InputError
from monitor.cli.sessions import command
from tests.support.rig import Patch
from tests.support.stored import store_session


def sessions(*arguments):
    return CliRunner().invoke(command, [str(each) for each in arguments], catch_exceptions=False).stdout


def test_list_show_reanalyse_and_delete(tmp_path):
    data_dir, config = tmp_path / "data", tmp_path / "config.yaml"
    config.write_text("data_dir: data\nwindow: {hop_s: 10}\n")
    first = store_session(data_dir, [Patch().chunk(65)], "ann", window={"hop_s": 2.5})
    second = store_session(data_dir, [Patch().chunk(6)], "bob")

    _, newest, oldest = sessions("-c", config).splitlines()
    assert newest.split()[:2] == [second, "bob"] and oldest.split()[-4:] == ["0:01:05", "-", "clean", "end"]
    listed = json.loads(sessions("--data-dir", data_dir, "--json", "--device", "ann"))
    assert (listed["id"], listed["duration_s"], listed["grade"]["label"]) == (first, 65, "clean")

    def window_starts():
        return [
            window["start_s"] for window in json.loads(sessions("show", first[:6], "-c", config))["windows"]
        ]

    assert "graded clean" in sessions("-c", config, "reanalyze", first)
    assert window_starts()[:3] == [0, 2.5, 5]
    sessions("-c", config, "reanalyze", first, "--new-settings")
    assert window_starts() == [0, 10, 20, 30, 40, 50]

    with pytest.raises(InputError, match="no session 'zz'"):
        sessions("-c", config, "delete", first, "zz")
    assert second in sessions("-c", config, "delete", "last")
    assert json.loads(sessions("-c", config, "--json"))["id"] == first


def test_looking_for_a_store_does_not_make_one(tmp_path):
    with pytest.raises(InputError, match="there is no store"):
        sessions("--data-dir", tmp_path / "typo")
    assert not list(tmp_path.iterdir())
