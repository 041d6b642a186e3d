"""Feather and Arrow files."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.feather

from rvdask.tables.layout import Batches, File, Layout
from rvdask.tables.parquet import unit_of


def inspect(file: File) -> Layout:
    with _open(file) as (schema, _):
        return Layout(schema.names, [unit_of(field) for field in schema], [partial(_read, file)])


def _read(file: File, positions: Sequence[int]) -> Batches:
    with _open(file) as (_, batches):
        yield from ([batch.column(position) for position in positions] for batch in batches)


@contextmanager
def _open(file: File) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
    start = file.head(6)
    if start.startswith(b"FEA1"):
        table = pyarrow.feather.read_table(io.BytesIO(file.whole("Feather 1")))
        yield table.schema, iter(table.to_batches())
        return
    with file.open_seekable() as stream:
        if start == b"ARROW1":
            reader = pa.ipc.open_file(stream)
            yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(stream)
            yield reader.schema, iter(reader)
