"""Parquet, in runs of row groups."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rvdask.tables.ecsv import stated_units
from rvdask.tables.layout import CHUNK_ROWS, Batches, File, Layout


def inspect(file: File) -> Layout:
    with file.open_seekable() as stream:
        parquet = pq.ParquetFile(stream)
        schema, metadata = parquet.schema_arrow, parquet.metadata
    runs: list[list[int]] = []
    rows = CHUNK_ROWS
    for group in range(metadata.num_row_groups):
        if rows >= CHUNK_ROWS:
            runs.append([])
            rows = 0
        runs[-1].append(group)
        rows += metadata.row_group(group).num_rows
    from_astropy = stated_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode())
    units = [unit_of(field) or from_astropy.get(field.name, "") for field in schema]
    return Layout(schema.names, units, [partial(read, file, groups) for groups in runs])


def read(file: File, groups: Sequence[int] | None, positions: Sequence[int]) -> Batches:
    with file.open_seekable() as stream:
        parquet = pq.ParquetFile(
            stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
        )
        every = parquet.schema_arrow.names
        names = [every[position] for position in positions]
        # astropy stores a masked column as its values and, beside them, its mask.
        masks = {name: f"{name}.mask" for name in names if f"{name}.mask" in every}
        wanted = [*names, *masks.values()]
        for batch in parquet.iter_batches(CHUNK_ROWS // 4, groups, wanted, use_threads=False):
            yield [
                pc.if_else(batch[masks[name]], None, batch[name]) if name in masks else batch[name]
                for name in names
            ]


def unit_of(field: pa.Field) -> str:
    metadata = field.metadata or {}
    return (metadata.get(b"unit") or metadata.get(b"units") or b"").decode()
