"""The percentile table as FITS, VOTable, ECSV or CSV.

astropy writes each header. The rows are streamed, as its writers hold a whole table in memory.
"""

import base64
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from astropy.io import fits, votable
from astropy.table import Table
from astropy.units import Unit
from numpy.typing import NDArray
from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.posteriors.percentiles import Meanings
from rvdask.posteriors.selections import Rows
from rvdask.runs.storage import TEMPORARY, is_local

Blocks = Callable[[], Iterator[pd.DataFrame]]

_FITS_BLOCK = 2880
_BASE64_LINE = 57
# These let TOPCAT and Aladin find the sky position by themselves.
_UCDS = {
    "source_id": "meta.id;meta.main",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
}


@dataclass(frozen=True)
class _Rows:
    """What a writer is given. `blocks` gives at least one, and can be called again."""

    blocks: Blocks
    meanings: Meanings
    count: int

    @cached_property
    def empty(self) -> pd.DataFrame:
        return next(self.blocks()).iloc[:0]

    def header(self, encoding: str) -> Table:
        """With no rows, and columns of fixed width: text is as long as the longest, in bytes."""
        text = list(self.empty.select_dtypes("string"))
        widths = dict.fromkeys(text, len(" ".encode(encoding)))
        for block in self.blocks() if text else ():
            for name in text:
                widths[name] = max(widths[name], _encoded(block[name], encoding).itemsize)
        table = Table()
        for name, column in self.empty.items():
            # Neither FITS nor VOTable has every unsigned type.
            kind = {"u": "i2", "b": "i2"}.get(column.dtype.kind, column.dtype.type)
            table[name] = np.empty(0, f"S{widths[name]}" if name in widths else kind)
            unit, table[name].description = self.meanings[name]
            table[name].unit = Unit(unit, parse_strict="silent") if unit else None
        return table

    def nulls(self, header: Table) -> dict[str, int]:
        """What stands for a gap, in each column of whole numbers that can have one."""
        nullable = (n for n, kind in self.empty.dtypes.items() if not isinstance(kind, np.dtype))
        return {
            n: int(np.iinfo(header[n].dtype).min) for n in nullable if header[n].dtype.kind == "i"
        }

    def big_endian(self, header: Table, encoding: str) -> Iterator[bytes]:
        nulls = self.nulls(header)
        for block in self.blocks():
            records = np.empty(len(block), header.dtype.newbyteorder(">"))
            for name, column in block.items():
                if name in nulls:
                    column = column.astype("Int64").fillna(nulls[name])
                is_text = header[name].dtype.kind == "S"
                records[name] = _encoded(column, encoding) if is_text else column.to_numpy()
            yield records.tobytes()


def check_target(path: UPath, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise RvdaskError(f"{path}: the name must end in one of {', '.join(_WRITERS)}.")
    if path.is_dir():
        raise RvdaskError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise RvdaskError(f"{path} exists already. Choose another name, or add --overwrite.")


def export(stars: Rows, path: UPath, *, overwrite: bool = False) -> None:
    """Write the file whole or not at all, in the format that its name ends in."""
    check_target(path, overwrite=overwrite)
    write = _WRITERS[path.suffix.lower()]
    beside = Path(str(path.parent)) if is_local(path) else None
    rows = _Rows(lambda: (b.table() for b in stars.blocks()), stars.holding.meanings, len(stars))
    try:
        if beside:
            beside.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=TEMPORARY, dir=beside) as folder:
            draft = Path(folder) / "draft"
            with draft.open("wb") as file:
                write(file, rows)
            if beside:
                draft.replace(str(path))
            else:
                path.fs.put_file(str(draft), path.path)
    except OSError as error:
        raise RvdaskError(f"{path} cannot be written ({error}). Choose another place.") from error


def _encoded(text: pd.Series, encoding: str) -> NDArray[np.bytes_]:
    return np.array([cell.encode(encoding) for cell in text.fillna("")], bytes)


def _write_fits(file: BinaryIO, rows: _Rows) -> None:
    header = rows.header("utf-8")
    with warnings.catch_warnings(action="ignore"):  # A user's unit that FITS lacks is left out.
        cards = fits.table_to_hdu(header).header
    cards.update(NAXIS2=rows.count, EXTNAME="PERCENTILES", LONGSTRN="OGIP 1.0")
    for number, column in enumerate(header.itercols(), 1):
        cards[f"TCOMM{number}"] = column.description
    for name, null in rows.nulls(header).items():
        cards[f"TNULL{header.colnames.index(name) + 1}"] = null
    file.write((fits.PrimaryHDU().header.tostring() + cards.tostring()).encode("ascii"))
    file.writelines(rows.big_endian(header, "utf-8"))
    file.write(bytes(-file.tell() % _FITS_BLOCK))


def _write_votable(file: BinaryIO, rows: _Rows) -> None:
    header, xml = rows.header("utf-16-be"), io.BytesIO()
    nulls, declared = rows.nulls(header), header.copy()
    for name in (name for name in header.colnames if header[name].dtype.kind == "S"):
        declared[name] = header[name].astype(f"U{header[name].dtype.itemsize // 2}")
    with warnings.catch_warnings(action="ignore"):  # A user's name need not be an XML id.
        document = votable.from_table(declared)
        for field in document.get_first_table().fields:
            field.ucd, field.values.null = _UCDS.get(field.name), nulls.get(field.name)
        document.to_xml(xml)
    head, end, tail = xml.getvalue().rpartition(b"</TABLE>")
    file.write(head + b'<DATA><BINARY><STREAM encoding="base64">\n')
    pending = b""
    for block in rows.big_endian(header, "utf-16-be"):
        pending += block
        whole_lines = len(pending) - len(pending) % _BASE64_LINE
        file.write(base64.encodebytes(pending[:whole_lines]))
        pending = pending[whole_lines:]
    file.write(base64.encodebytes(pending) + b"</STREAM></BINARY></DATA>" + end + tail)


def _write_ecsv(file: BinaryIO, rows: _Rows) -> None:
    header, text = rows.header("utf-8"), io.StringIO()
    flags = dict.fromkeys(rows.empty.select_dtypes("boolean"), "Int16")
    header.write(text, format="ascii.ecsv", delimiter=",")
    file.writelines(f"{line}\n".encode() for line in text.getvalue().splitlines() if line[0] == "#")
    _write_rows(file, rows.empty, (block.astype(flags) for block in rows.blocks()))


def _write_csv(file: BinaryIO, rows: _Rows) -> None:
    _write_rows(file, rows.empty, map(_without_formulas, rows.blocks()))


def _without_formulas(block: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run text that begins like a formula, unless an apostrophe comes first."""
    text = block.select_dtypes("string")
    return block.assign(
        **{n: text[n].str.replace(r"^([=+@\t\r-])", r"'\1", regex=True) for n in text}
    )


def _write_rows(file: BinaryIO, empty: pd.DataFrame, blocks: Iterator[pd.DataFrame]) -> None:
    file.write(empty.to_csv(index=False, lineterminator="\n").encode())
    options = pyarrow.csv.WriteOptions(include_header=False)
    for block in blocks:
        pyarrow.csv.write_csv(pa.Table.from_pandas(block, preserve_index=False), file, options)


_WRITERS: dict[str, Callable[[BinaryIO, _Rows], None]] = {
    ".fits": _write_fits,
    ".fit": _write_fits,
    ".vot": _write_votable,
    ".votable": _write_votable,
    ".xml": _write_votable,
    ".ecsv": _write_ecsv,
    ".csv": _write_csv,
}
