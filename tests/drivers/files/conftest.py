import pytest

from drivers.files import open_recording


@pytest.fixture
def opened(tmp_path):
    """Opens text or bytes as a file."""

    def open_content(content, name="recording.csv", **hints):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_recording(path, **hints)

    return open_content
