"""The reader of Parquet files, and of the rows of any Arrow table."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.tally import Row


def read(file: Path) -> Iterator[Row]:
    """Yield the rows of a Parquet file, reading it in batches."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise LoCoError("Parquet files need the datasets package: pip install datasets") from None
    try:
        with pyarrow.parquet.ParquetFile(file) as table:
            rows = (row for batch in table.iter_batches(1024) for row in batch.to_pylist())
            for number, values in enumerate(rows, start=1):
                yield arrow_row(f"{file}, row {number}", values)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise LoCoError(f"{file} is not a readable Parquet file: {error}") from None


def arrow_row(origin: str, values: dict[str, Any]) -> Row:
    """Build a row from an Arrow table's, without the null fields of its nested objects.

    Arrow gives each object the fields of all objects in its column, so a tool call would gain null arguments.
    """
    return Row(origin, {name: _without_nulls(value) for name, value in values.items()})


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_nulls(item) for name, item in value.items() if item is not None}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_without_nulls(item) for item in value]
    return value
