import contextlib
import gzip
from dataclasses import replace
from pathlib import Path

import pytest

from monitor.model.learned import Learned
from monitor.store import database
from monitor.store.records import WatchRecord, WatchState
from monitor.store.tables import Tables


@pytest.fixture(scope="session")
def crashed_store(tmp_path_factory):
    """The bytes of a store in the newest format, with rows in every table that a monitor writes."""
    data_dir = tmp_path_factory.mktemp("crashed")
    path = data_dir / database.FILE_NAME
    path.write_bytes(gzip.decompress(Path(__file__).with_name("format_2.db.gz").read_bytes()))
    with contextlib.closing(database.open_writer(data_dir)) as connection:
        tables = Tables(connection)
        tables.write([WatchRecord("crashed", WatchState(rateless_s=3.5)), WatchRecord("strap", WatchState())])
        tables.write([replace(tables.unfinished()[-1], learned=Learned((1234.5,)))])
    return path.read_bytes()
