import pytest

from monitor.fleet.store import FleetStore
from tests.support.fleet import connected, one_server


@pytest.fixture
def local(tmp_path):
    with one_server(tmp_path) as server:
        yield server


@pytest.fixture
async def cluster(local):
    async with connected(local, lease_s=30) as connection:
        await FleetStore(connection).prepare()
        yield connection
