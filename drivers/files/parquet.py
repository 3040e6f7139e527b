"""Parquet: a flat table is read as the same table in text is, and one with lists as a JSON log is."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from drivers.files.libraries import read_by_library, require
from drivers.files.recording import Hints, Recording
from drivers.files.records import open_records
from drivers.files.swelling import check_swelling
from drivers.files.text.table import open_lines

_BATCH_ROWS = 1 << 15


def open_parquet(path: Path, hints: Hints) -> Recording:
    require("pyarrow", "Parquet")
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    with read_by_library("Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        schema, about = file.schema_arrow, file.metadata
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        # A column that repeats one value is stored in next to nothing, so only the longest one counts.
        values = sum(max(group.column(at).num_values for at in range(about.num_columns)) for group in groups)
        check_swelling(path.stat().st_size, max(8 * values, sum(group.total_byte_size for group in groups)))

    def batches() -> Iterator[Any]:
        with read_by_library("Parquet"), pyarrow.parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(_BATCH_ROWS):
                yield pa.table(dict(map(_plain, batch.schema.names, batch.columns)))

    def pieces() -> Iterator[str]:
        for number, batch in enumerate(batches()):
            options = pyarrow.csv.WriteOptions(include_header=not number, delimiter="\t")
            with read_by_library("Parquet"):
                pyarrow.csv.write_csv(batch, text := io.BytesIO(), options)
            yield text.getvalue().decode(errors="replace")

    if any(map(pa.types.is_nested, schema.types)):
        return open_records((row for batch in batches() for row in batch.to_pylist()), "Parquet", hints)
    return open_lines(pieces, "Parquet", hints)


def _plain(name: str, column: Any) -> tuple[str, Any]:
    """A column as a text table would spell it."""
    import pyarrow as pa

    # pandas gives this name to an index that has none.
    name = "" if name == "__index_level_0__" else name
    if "binary" in str(column.type) and not pa.types.is_nested(column.type):
        return name, pa.nulls(len(column))
    if pa.types.is_duration(column.type):
        return f"{name or 'time'} [{column.type.unit}]", column.cast(pa.int64())
    if pa.types.is_timestamp(column.type):
        return name or "time", column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
    return f"column {int(name) + 1}" if name.isdecimal() else name, column
