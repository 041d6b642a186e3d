"""The prepared catalogue as it is stored: Parquet parts in source_id order, and their index."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.runs.storage import read_json


class Share(IntEnum):
    """What a star is for."""

    MISSING = 0  # no measured velocity
    TRAINING = 1
    TEST = 2
    CUT = 3  # fell to the training share, but failed a quality cut


ERRORS = ("ra_error", "dec_error", "pmra_error", "pmdec_error")
CORRELATIONS = (
    "ra_dec_corr",
    "ra_pmra_corr",
    "ra_pmdec_corr",
    "dec_pmra_corr",
    "dec_pmdec_corr",
    "pmra_pmdec_corr",
)
# Archive units, and kpc. Errors and correlations are zero where unknown, all else NaN. What the
# archive holds in single precision is kept so, which makes its text and binary forms agree.
SCHEMA = pa.schema(
    [("source_id", pa.int64())]
    + [(name, pa.float64()) for name in ("ra", "dec", "pmra", "pmdec", "parallax", "distance")]
    + [
        (name, pa.float32())
        for name in (
            *ERRORS,
            *CORRELATIONS,
            "parallax_error",
            "distance_error",
            "radial_velocity",
            "radial_velocity_error",
            "true_radial_velocity",
            "phot_g_mean_mag",
        )
    ]
    + [("distance_source", pa.int8()), ("share", pa.int8())]
)
INDEX = "_parts.json"
ROW_GROUP_STARS = 2**14


@dataclass(frozen=True)
class Part:
    """One Parquet file. `counts` has the number of stars of each Share."""

    path: UPath
    first_id: int
    last_id: int
    counts: tuple[int, ...]

    def count(self, shares: Collection[Share] = tuple(Share)) -> int:
        return sum(self.counts[share] for share in shares)

    def read(
        self, shares: Collection[Share] = tuple(Share), columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        return self.table(shares, columns, slice(None)).to_pandas(use_threads=False)

    def table(
        self, shares: Collection[Share], columns: Sequence[str] | None, rows: slice
    ) -> pa.Table:
        """These rows among the stars of these shares. Only their row groups are read."""
        try:
            with self.path.open("rb") as stream:
                file = pq.ParquetFile(stream, page_checksum_verification=True)
                share = file.read(["share"], use_threads=False)["share"].to_numpy()
                wanted = np.flatnonzero(np.isin(share, list(shares)))[rows]
                sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
                starts = np.cumsum([0, *sizes])
                ends = wanted[[0, -1]] if len(wanted) else [0, 0]
                first, last = np.searchsorted(starts, ends, side="right") - 1
                table = file.read_row_groups(range(first, last + 1), columns, use_threads=False)
        except (ConnectionError, PermissionError, TimeoutError):
            raise
        except (OSError, pa.ArrowInvalid) as error:
            raise RvdaskError(
                f"{self.path} is missing or damaged ({error}). Restore it, or run again with "
                "--overwrite."
            ) from error
        return table.take(wanted - starts[first])


@dataclass(frozen=True)
class Span:
    """`size` consecutive stars of some shares, `skip` stars into `parts`. Numbered from 0."""

    index: int
    parts: tuple[Part, ...]
    shares: tuple[Share, ...]
    skip: int
    size: int

    def read(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        tables, start = [], self.skip
        for part in self.parts:
            tables.append(part.table(self.shares, columns, slice(max(start, 0), start + self.size)))
            start -= part.count(self.shares)
        return pa.concat_tables(tables).to_pandas(use_threads=False)


@dataclass(frozen=True)
class Catalogue:
    parts: tuple[Part, ...]

    @classmethod
    def open(cls, folder: UPath) -> "Catalogue":
        return cls(
            tuple(
                Part(folder / part["name"], part["first_id"], part["last_id"], (*part["counts"],))
                for part in read_json(folder / INDEX)
            )
        )

    def count(self, shares: Collection[Share] = tuple(Share)) -> int:
        return sum(part.count(shares) for part in self.parts)

    def rows(self, ids: NDArray[np.int64], columns: Sequence[str]) -> pd.DataFrame:
        """The rows of those among these ascending ids that it has."""
        parts = [
            part
            for part in self.parts
            if np.searchsorted(ids, part.first_id) < np.searchsorted(ids, part.last_id, "right")
        ]
        tables = (part.read(columns=["source_id", *columns]) for part in parts or self.parts[:1])
        return pd.concat((rows[rows["source_id"].isin(ids)] for rows in tables), ignore_index=True)

    def spans(self, shares: Collection[Share], size: int) -> list[Span]:
        """The stars of these shares in runs of `size`, wherever the parts happen to end."""
        parts = [part for part in self.parts if part.count(shares)]
        edges = np.cumsum([0] + [part.count(shares) for part in parts])
        spans = []
        for index, start in enumerate(range(0, edges[-1], size)):
            stop = min(start + size, int(edges[-1]))
            first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
            skip = start - int(edges[first])
            spans.append(Span(index, (*parts[first : last + 1],), (*shares,), skip, stop - start))
        return spans
