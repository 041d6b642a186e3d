"""Telling a file's format by its content, and choosing among the tables that it holds."""

import re
from collections.abc import Callable
from dataclasses import replace

from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.tables import fits, hdf5, json, parquet, text, votable
from rvdask.tables.layout import File, Layout, encoding_of

_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x1f\x8b": "compressed twice",
    b"ARROW1": "an Arrow file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF": "a PDF",
    **{bytes([0x80, version]): "a pickle, which could run code" for version in range(2, 6)},
}


def inspect(path: UPath, known: Callable[[str], bool]) -> Layout:
    """The layout of a file in any format. `known` tells the names by which a header is found."""
    file = File.at(path)
    start = file.head(4096)
    if start.startswith(b"PAR1"):
        return parquet.inspect(file)
    if start.startswith(b"SIMPLE  ="):
        return _choose(file, fits.inspect(file), known)
    if any(start.startswith(b"\x89HDF\r\n", offset) for offset in (0, 512, 1024, 2048)):
        return _choose(file, hdf5.inspect(file, known), known)
    opening = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff \t\r\n")
    if not opening and len(start) < 4096:
        raise RvdaskError(f"{file} is empty. Download or export it again, or leave it out.")
    kind = next((kind for magic, kind in _UNREADABLE.items() if start.startswith(magic)), None)
    if re.match(r"(?is)(<\?xml.*?>\s*)?<(!doctype\s+)?html", opening):
        kind = "a web page, perhaps an archive's error or login page"
    if kind or len(re.findall(r"[\x01-\x08\x0e-\x19]", opening)) > 8 or opening.startswith("\0"):
        raise RvdaskError(
            f"{file} is {kind or 'corrupt, or in no format that rvdask knows'}. Give the table as "
            "Parquet, CSV, ECSV, FITS, VOTable, JSON or HDF5, gzipped or not."
        )
    if re.match(r"<(\?xml|!|(\w+:)?VOTABLE)", opening):
        return _choose(file, votable.inspect(file), known)
    if re.match(r'\{\s*"|\[\s*[{\]]', opening):
        return json.inspect(file)
    return text.inspect(file, known)


def _choose(file: File, tables: list[Layout], known: Callable[[str], bool]) -> Layout:
    """The table with the most familiar columns, together with any others laid out like it."""
    if not tables:
        raise RvdaskError(f"{file} holds no table. Export the catalogue again, or leave it out.")
    best = max(tables, key=lambda table: sum(map(known, table.names)))
    alike = [t for t in tables if (t.names, t.units) == (best.names, best.units)]
    notices = list(best.notices)
    if any(table not in alike and any(map(known, table.names)) for table in tables):
        notices.append(
            f"{file} holds {len(tables)} tables with different columns. Only table "
            f"{tables.index(best) + 1} and those like it are read; save others to their own files."
        )
    return replace(best, chunks=[c for table in alike for c in table.chunks], notices=notices)
