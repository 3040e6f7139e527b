import os
from collections import Counter
from pathlib import Path

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

# No test may reach the real Bluetooth stack; those that need a bus start their own.
os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = "unix:path=/nonexistent/no-system-bus"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from monitor.training.data.splits import data_dir  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# CI lets only a skip with this reason pass: anyone must be able to run it, with what they can download.
_NOT_AT_HAND = "data not at hand"


class _DataDirectory(type(Path())):
    """A test skips when it reaches for a set that is not there."""

    def __truediv__(self, name):
        top = Path(name).parts[0]
        if not Path(self, top).exists():
            from monitor.training.download.sets import NOT_DOWNLOADED

            if top in NOT_DOWNLOADED:
                pytest.skip(f"{_NOT_AT_HAND}: {top} cannot be downloaded")
            pytest.skip(f"{self} lacks {top}: run `patchwatch data`")
        return Path(self, name)


@pytest.fixture(scope="session")
def data():
    """The directory of the public data."""
    path = data_dir().resolve()
    if not (path / "mitdb").is_dir():
        pytest.skip(f"{_NOT_AT_HAND}: run `patchwatch data`, or set PATCHWATCH_DATA (now {path})")
    return _DataDirectory(path)


def pytest_itemcollected(item):
    if "data" in getattr(item, "fixturenames", ()):
        item.add_marker(pytest.mark.public_data)


def pytest_collection_modifyitems(config, items):
    """In parallel, files with few tests go first: they run real monitors, and would be left to the end."""
    if hasattr(config, "workerinput"):
        counts = Counter(item.path for item in items)
        items.sort(key=lambda item: counts[item.path])


def _fail_a_skip_in_ci(report):
    if report.skipped and os.environ.get("CI") == "true" and _NOT_AT_HAND not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))
