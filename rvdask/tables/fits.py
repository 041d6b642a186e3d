"""FITS binary and ASCII tables, in ranges of rows.

astropy reads the headers. Its table reader would load every column of a compressed or remote
file at once, so the rows, which have a fixed width, are cut up here.
"""

import io
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from rvdask.errors import RvdaskError
from rvdask.tables.cells import to_numbers
from rvdask.tables.layout import (
    BLOCK_BYTES,
    CHUNK_ROWS,
    MAX_HEADER_BYTES,
    Batches,
    File,
    Layout,
    from_numpy,
    row_ranges,
)

_RECORD, _CARD = 2880, 80
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = dict(zip("XLABIJKEDCMPQ", (1, 8, 8, 8, 16, 32, 64, 32, 64, 64, 128, 64, 128), strict=True))


@dataclass(frozen=True)
class Field:
    """Where a column lies in a row. `dtype` is None unless it is one number or one text."""

    offset: int
    dtype: str | None
    null: int | str | None
    scale: float
    zero: float


def inspect(file: File) -> list[Layout]:
    tables = []
    with file.open() as stream:
        while (header := _next_header(file, stream)) is not None:
            start = stream.tell()
            axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
            values = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + math.prod(axes))
            size = abs(header["BITPIX"]) // 8 * values if axes else 0
            if size < 0:
                raise ValueError("a header states a negative size")
            if size:
                stream.seek(start + size - 1)
                if not stream.read(1):
                    raise EOFError("it ends before its last row")
                stream.read(-size % _RECORD)
            if header.get("XTENSION") in ("BINTABLE", "TABLE") and not header.get("ZIMAGE"):
                tables.append(_layout(file, header, start))
    return tables


def _next_header(file: File, stream: IO[bytes]) -> Any:
    from astropy.io.fits import Header

    raw = io.BytesIO()
    while raw.tell() < MAX_HEADER_BYTES:
        record = stream.read(_RECORD)
        if not raw.tell() and not record.strip(b"\0 \r\n"):
            return None
        if len(record) < _RECORD:
            raise EOFError("it ends within a header")
        raw.write(record)
        if any(record.startswith(b"END     ", card) for card in range(0, _RECORD, _CARD)):
            with warnings.catch_warnings(action="ignore"):
                return Header.fromstring(raw.getvalue())
    raise RvdaskError(
        f"{file}: a FITS header has no end within the limit of {MAX_HEADER_BYTES // 2**20} MB. "
        "Export the table again."
    )


def _layout(file: File, header: Any, start: int) -> Layout:
    if header.get("ZTABLE"):
        raise RvdaskError(f"{file} is a tile-compressed table. Unpack it with funpack.")
    numbers = range(1, header["TFIELDS"] + 1)
    width, rows = header["NAXIS1"], header["NAXIS2"]
    fields, offset = [], 0
    for n in numbers:
        form = re.match(r"\s*(\d*)([A-Z])(\d*)", header[f"TFORM{n}"].upper())
        if not form:
            raise ValueError(f"TFORM{n} is not a FITS format")
        repeat, code = int(form[1] or 1), form[2]
        dtype: str | None
        if header["XTENSION"] == "TABLE":
            offset, size, dtype = header[f"TBCOL{n}"] - 1, 0, f"S{form[3]}"
        else:
            size = math.ceil(repeat * _BITS[code] / 8)
            dtype = f"S{repeat}" if code == "A" else _TYPES.get(code) if repeat == 1 else None
        scaling = header.get(f"TSCAL{n}", 1), header.get(f"TZERO{n}", 0)
        fields.append(Field(offset, dtype, header.get(f"TNULL{n}"), *scaling))
        offset += size
    if header["XTENSION"] == "BINTABLE" and offset != width:
        raise ValueError("its columns do not add up to the width of a row")
    ranges = [range(rows)] if file.decompress else row_ranges(rows, CHUNK_ROWS)
    return Layout(
        [str(header.get(f"TTYPE{n}", "")) for n in numbers],
        [str(header.get(f"TUNIT{n}") or "") for n in numbers],
        [partial(_read, file, start, width, fields, part) for part in ranges],
    )


def _read(
    file: File, start: int, width: int, fields: list[Field], rows: range, positions: Sequence[int]
) -> Batches:
    with file.open() as stream:
        stream.seek(start + rows.start * width)
        for batch in row_ranges(len(rows), max(BLOCK_BYTES // width, 1)):
            raw = stream.read(len(batch) * width)
            yield [_column(raw, len(batch), width, fields[position]) for position in positions]


def _column(raw: bytes, rows: int, width: int, field: Field) -> pa.Array:
    if field.dtype is None:
        return pa.nulls(rows, pa.list_(pa.float64()))
    values: Any = np.ndarray(rows, field.dtype, raw, field.offset, (width,)).copy()
    missing: Any = False
    if field.null is not None and values.dtype.kind == "S":
        missing = np.char.strip(values) == str(field.null).strip().encode()
    elif field.null is not None:
        missing = values == int(field.null)
    if (field.scale, field.zero) == (1, 2**63):  # FITS's way to store unsigned 64-bit integers
        values = values.astype(np.int64).view(np.uint64) ^ np.uint64(2**63)
    elif field.scale == 1 and isinstance(field.zero, int) and values.dtype.kind in "iu":
        values = values.astype(np.int64) + field.zero
    elif (field.scale, field.zero) != (1, 0):
        numbers = to_numbers(from_numpy(np.ma.array(values, mask=missing)), "a scaled FITS column")
        values = numbers * field.scale + field.zero
    return from_numpy(np.ma.array(values, mask=missing))
