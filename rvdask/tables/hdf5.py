"""HDF5 with a dataset a column, a compound dataset, or pandas' fixed layout.

Only h5py touches the file: pandas and PyTables would unpickle parts of it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rvdask.errors import RvdaskError
from rvdask.tables.ecsv import stated_units
from rvdask.tables.layout import (
    CHUNK_ROWS,
    Batches,
    File,
    Layout,
    decode,
    from_numpy,
    row_ranges,
)


@dataclass(frozen=True)
class Place:
    """A column's dataset and, within that, its field's name or its index in a block."""

    dataset: str
    within: str | int | None = None
    unit: str = ""


def inspect(file: File, known: Callable[[str], bool]) -> list[Layout]:
    import h5py

    tables = []
    with _open(file) as root:
        # This visits the file's own objects alone, and follows no link to another file.
        nodes = {"/": root}
        root.visititems(lambda name, node: nodes.update({f"/{name}": node}))
        datasets = {n: node for n, node in nodes.items() if isinstance(node, h5py.Dataset)}
        if any(node.external or node.is_virtual for node in datasets.values()):
            raise RvdaskError(f"{file} keeps data in other files. Save it as a single file.")
        for name, node in nodes.items():
            if name in datasets:
                columns = _compound(node, datasets) if node.dtype.names and node.ndim == 1 else {}
            else:
                children = {
                    path.rpartition("/")[2]: dataset
                    for path, dataset in datasets.items()
                    if path.rpartition("/")[0] == name.rstrip("/")
                }
                columns = _group(file, node, children)
            if columns:
                tables.append(_layout(file, root, columns, known))
    return tables


@contextmanager
def _open(file: File) -> Iterator[Any]:
    import h5py

    with file.open_seekable() as stream, h5py.File(stream, "r") as root:
        yield root


def _compound(dataset: Any, datasets: dict[str, Any]) -> dict[str, Place]:
    header = datasets.get(f"{dataset.name}.__table_column_meta__", ())
    units = stated_units("\n".join(map(_text, header)))
    return {name: Place(dataset.name, name, units.get(name, "")) for name in dataset.dtype.names}


def _group(file: File, group: Any, children: dict[str, Any]) -> dict[str, Place]:
    kind = _text(group.attrs.get("pandas_type", ""))
    if kind == "frame_table":
        raise RvdaskError(
            f"{file} is in pandas' table layout, which pickles its column names. Save it with "
            'to_parquet, or with to_hdf(format="fixed").'
        )
    if kind != "frame":
        return {
            name: Place(d.name, unit=_text(d.attrs.get("unit", d.attrs.get("units", ""))))
            for name, d in children.items()
            if d.ndim == 1 and not d.dtype.names
        }
    columns = {
        _text(name): Place(children[f"block{block}_values"].name, index)
        for block in range(group.attrs["nblocks"])
        for index, name in enumerate(children[f"block{block}_items"])
    }
    if (index := children.get("axis1")) is not None:
        columns.setdefault(_text(index.attrs.get("name", "")), Place(index.name))
    return columns


def _layout(
    file: File, root: Any, columns: dict[str, Place], known: Callable[[str], bool]
) -> Layout:
    lengths = {name: len(root[place.dataset]) for name, place in columns.items()}
    rows = max([n for name, n in lengths.items() if known(name)] or lengths.values())
    ranges = [range(rows)] if file.decompress else row_ranges(rows, CHUNK_ROWS)
    chunks = [partial(_read, file, columns, rows, part) for part in ranges]
    return Layout(list(columns), [place.unit for place in columns.values()], chunks)


def _read(
    file: File, columns: dict[str, Place], length: int, rows: range, positions: Sequence[int]
) -> Batches:
    import h5py

    names = [list(columns)[position] for position in positions]
    with _open(file) as root:
        for name in names:
            dataset = root[columns[name].dataset]
            if dataset.dtype.kind == "O" and not h5py.check_string_dtype(dataset.dtype):
                raise RvdaskError(
                    f"{file}: {name} is stored as pickled objects, which could run code. Save it "
                    "as numbers, or save the table as Parquet."
                )
            if len(dataset) != length:
                raise ValueError(f"{name} has {len(dataset)} rows, and other columns {length}")
        yield [_column(root, columns, name, slice(rows.start, rows.stop)) for name in names]


def _column(root: Any, columns: dict[str, Place], name: str, rows: slice) -> pa.Array:
    def values(place: Place) -> Any:
        return root[place.dataset][rows if place.within is None else (rows, place.within)]

    mask = columns.get(f"{name}.mask")  # astropy's way to store a masked column
    return from_numpy(np.ma.array(values(columns[name]), mask=values(mask) if mask else False))


def _text(value: Any) -> str:
    return decode(value) if isinstance(value, bytes) else value if isinstance(value, str) else ""
