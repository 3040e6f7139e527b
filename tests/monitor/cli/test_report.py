import stat

import pytest
from click.testing import CliRunner

from drivers.chunk import Chunk
from drivers.errors import InputError
from monitor.cli.report import command
from tests.support.scripted_view import RATE_HZ, read_ecg
from tests.support.stored import store_session


def test_a_stored_session_becomes_a_private_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    session_id = store_session(
        tmp_path / "data", [Chunk(samples=read_ecg(0, 90), rate_hz=RATE_HZ, unit="uV")]
    )

    def report(*arguments):
        return CliRunner().invoke(command, [*arguments, "--data-dir", "data"])

    assert report("last").stdout == f"{session_id}.html\n"
    path = tmp_path / f"{session_id}.html"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "✓ Clean" in path.read_text()
    assert 'class="trace"' in path.read_text()
    assert report(session_id, "-o", "-").stdout == path.read_text() + "\n"
    for arguments, words in ((["nothing"], "nothing"), (["last", "-o", "absent/"], "cannot write")):
        with pytest.raises(InputError, match=words):
            raise report(*arguments).exception
