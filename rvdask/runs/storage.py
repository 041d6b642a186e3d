"""Paths on a disk or at an fsspec URL, and writes that are whole or absent."""

import json
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from upath import UPath

from rvdask.errors import RvdaskError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

Location = str | os.PathLike[str] | UPath
TEMPORARY = ".rvdask-tmp-"


def as_path(location: Location) -> UPath:
    """An absolute path or URL, which therefore means the same on every worker."""
    if isinstance(location, UPath) and location.protocol:
        return location
    text = str(location)
    if "://" not in text or text.startswith("file://"):
        return UPath(Path(text.removeprefix("file://")).expanduser().resolve())
    try:
        # Other processes write there too, so a cached listing would be stale.
        path = UPath(text, use_listings_cache=False)
        _ = path.fs
    except (ImportError, ValueError) as error:
        raise RvdaskError(f"{text}: this kind of URL cannot be opened here. {error}") from error
    return path


def is_local(path: UPath) -> bool:
    return not path.protocol


def write_bytes(path: UPath, data: bytes | memoryview) -> None:
    """Write a file so that a reader, or a run killed meanwhile, sees all of it or none."""
    if not is_local(path):
        path.write_bytes(bytes(data))  # An object store publishes an object only when it is whole.
        return
    target = Path(str(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(TEMPORARY + uuid.uuid4().hex)
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: UPath, content: Any) -> None:
    write_bytes(path, json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def read_json(path: UPath) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise RvdaskError(f"{path} is damaged ({error}). Restore it, or make it again.") from error


def parquet_bytes(table: "pa.Table", **options: Any) -> bytes:
    """A table as a Parquet file; `options` go to `pyarrow.parquet.write_table`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **{"compression": "zstd", "use_dictionary": False, **options})
    return sink.getvalue().to_pybytes()


def with_pandas_types(table: "pa.Table", like: "pd.DataFrame") -> "pa.Table":
    """Noted so that plain pandas reads whole numbers with gaps as such, and not as floats."""
    import pyarrow as pa

    noted = pa.Schema.from_pandas(like.iloc[:0], preserve_index=False).metadata
    return table.replace_schema_metadata((table.schema.metadata or {}) | noted)


def read_parquet(path: UPath, **options: Any) -> "pa.Table":
    """One Parquet file; `options` go to `pyarrow.parquet.read_table`."""
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        return pq.read_table(file, use_threads=False, **options)


def remove(path: UPath) -> None:
    """Remove a file or a whole folder, if it is there."""
    if path.is_dir():
        for child in list(path.iterdir()):
            if is_local(child) and child.is_symlink():
                child.unlink()
            else:
                remove(child)
        if is_local(path):
            path.rmdir()
    else:
        path.unlink(missing_ok=True)
