"""The archive's JSON, and pandas' records, split and columns forms."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from rvdask.errors import RvdaskError
from rvdask.tables.layout import Batches, File, Layout


def inspect(file: File) -> Layout:
    names, units, _ = _load(file)
    return Layout(names, units, [partial(_read, file)], typed=False)


def _read(file: File, positions: Sequence[int]) -> Batches:
    names, _, rows = _load(file)
    if any(len(row) != len(names) for row in rows):
        raise ValueError(f"not every row has {len(names)} values")
    columns = ([row[position] for row in rows] for position in positions)
    yield [pa.array([None if v is None else str(v) for v in c], pa.string()) for c in columns]


def _load(file: File) -> tuple[list[str], list[str], list[list[Any]]]:
    text = file.whole_text("JSON")
    # Numbers stay text, to be parsed and checked like those of any other file.
    content = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    if isinstance(content, list):
        names = list(dict.fromkeys(name for record in content for name in record))
        return names, [""] * len(names), [[record.get(n) for n in names] for record in content]
    if "data" in content and (described := content.get("metadata") or content.get("columns")):
        columns = [c if isinstance(c, dict) else {"name": c} for c in described]
        return [c["name"] for c in columns], [c.get("unit") or "" for c in columns], content["data"]
    if all(isinstance(column, dict) for column in content.values()):
        labels = dict.fromkeys(label for column in content.values() for label in column)
        rows = [[column.get(label) for column in content.values()] for label in labels]
        return list(content), [""] * len(content), rows
    raise RvdaskError(
        f"{file} is JSON, but not a table: it has the keys {', '.join(list(content)[:8])}. "
        "Leave it out, or export the table as the archive does, with metadata and data."
    )
