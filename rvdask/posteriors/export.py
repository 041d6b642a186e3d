"""The percentile table as FITS, VOTable, ECSV or CSV.

astropy writes each header. The rows are streamed, as its writers hold a whole table in memory.
"""

import base64
import io
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from astropy.io import fits, votable
from astropy.table import Table
from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.posteriors.reader import Posteriors
from rvdask.posteriors.store import COLUMNS
from rvdask.runs.storage import TEMPORARY, is_local

Writer = Callable[[BinaryIO, Table, Iterable[pd.DataFrame], int], None]

_FITS_BLOCK = 2880
_BASE64_LINE = 57
# These let TOPCAT and Aladin find the sky position by themselves.
_UCDS = {
    "source_id": "meta.id;meta.main",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
}


def check_target(path: UPath, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise RvdaskError(f"{path}: the name must end in one of {', '.join(_WRITERS)}.")
    if path.is_dir():
        raise RvdaskError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise RvdaskError(f"{path} exists already. Choose another name, or add --overwrite.")


def export(posteriors: Posteriors, path: UPath, *, overwrite: bool = False) -> None:
    """Write the file whole or not at all, in the format that its name ends in."""
    check_target(path, overwrite=overwrite)
    write = _WRITERS[path.suffix.lower()]
    beside = Path(str(path.parent)) if is_local(path) else None
    header = _header(posteriors.select([]).table())
    blocks = (part.compute(scheduler="sync") for part in posteriors.percentiles.to_delayed())
    try:
        if beside:
            beside.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=TEMPORARY, dir=beside) as folder:
            draft = Path(folder) / "draft"
            with draft.open("wb") as file:
                write(file, header, blocks, len(posteriors))
            if beside:
                draft.replace(str(path))
            else:
                path.fs.put_file(str(draft), path.path)
    except OSError as error:
        raise RvdaskError(f"{path} cannot be written ({error}). Choose another place.") from error


def _header(empty: pd.DataFrame) -> Table:
    # Neither FITS nor VOTable has every unsigned type.
    table = Table.from_pandas(empty.astype({"flags": np.int16}))
    for column in table.itercols():
        unit, column.description = COLUMNS[column.name]
        column.unit = unit or None
    return table


def _big_endian(header: Table, rows: pd.DataFrame) -> bytes:
    columns = [rows[name].to_numpy() for name in header.colnames]
    return np.rec.fromarrays(columns, dtype=header.dtype.newbyteorder(">")).tobytes()


def _write_fits(file: BinaryIO, header: Table, blocks: Iterable[pd.DataFrame], rows: int) -> None:
    cards = fits.table_to_hdu(header).header
    cards.update(NAXIS2=rows, EXTNAME="PERCENTILES", LONGSTRN="OGIP 1.0")
    for number, column in enumerate(header.itercols(), 1):
        cards[f"TCOMM{number}"] = column.description
    file.write((fits.PrimaryHDU().header.tostring() + cards.tostring()).encode("ascii"))
    for block in blocks:
        file.write(_big_endian(header, block))
    file.write(bytes(-file.tell() % _FITS_BLOCK))


def _write_votable(file: BinaryIO, header: Table, blocks: Iterable[pd.DataFrame], _: int) -> None:
    document, xml = votable.from_table(header), io.BytesIO()
    for field in document.get_first_table().fields:
        field.ucd = _UCDS.get(field.name)
    document.to_xml(xml)
    head, end, tail = xml.getvalue().rpartition(b"</TABLE>")
    file.write(head + b'<DATA><BINARY><STREAM encoding="base64">\n')
    pending = b""
    for block in blocks:
        pending += _big_endian(header, block)
        whole_lines = len(pending) - len(pending) % _BASE64_LINE
        file.write(base64.encodebytes(pending[:whole_lines]))
        pending = pending[whole_lines:]
    file.write(base64.encodebytes(pending) + b"</STREAM></BINARY></DATA>" + end + tail)


def _write_ecsv(file: BinaryIO, header: Table, blocks: Iterable[pd.DataFrame], rows: int) -> None:
    text = io.StringIO()
    header.write(text, format="ascii.ecsv", delimiter=",")
    file.writelines(f"{line}\n".encode() for line in text.getvalue().splitlines() if line[0] == "#")
    _write_csv(file, header, blocks, rows)


def _write_csv(file: BinaryIO, header: Table, blocks: Iterable[pd.DataFrame], _: int) -> None:
    file.write(",".join(header.colnames).encode() + b"\n")
    options = pyarrow.csv.WriteOptions(include_header=False)
    for block in blocks:
        pyarrow.csv.write_csv(pa.Table.from_pandas(block, preserve_index=False), file, options)


_WRITERS: dict[str, Writer] = {
    ".fits": _write_fits,
    ".fit": _write_fits,
    ".vot": _write_votable,
    ".votable": _write_votable,
    ".xml": _write_votable,
    ".ecsv": _write_ecsv,
    ".csv": _write_csv,
}
