"""A table as pieces that workers read, with the archive's column names and units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from rvdask.catalogue import kept
from rvdask.catalogue.columns import IDS, Column, is_known, match_columns
from rvdask.config import CatalogueSettings
from rvdask.errors import RvdaskError
from rvdask.tables import formats
from rvdask.tables.cells import to_ids, to_numbers
from rvdask.tables.layout import Batches, Chunk

BATCH_ROWS = 100_000
# What surveys and `Table.filled` write for a velocity that was not measured.
PLACEHOLDERS = (
    -999,
    -999.9,
    -999.99,
    999.99,
    -9999,
    9999,
    -9999.9,
    -9999.99,
    9999.99,
    -99999,
    1e20,
)


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of the source called `name`. `columns` has those `wanted` that it holds."""

    name: str
    chunk: Chunk
    columns: dict[str, Column]
    wanted: tuple[str, ...]
    typed: bool = True

    def read(self) -> pd.DataFrame:
        """Every wanted column: ids as nullable Int64, the user's own as they are, else float64.

        What is missing or absent is NA or NaN. A cell that is no number is infinite.
        """
        return pd.concat([self._complete({}, 0), *self.batches()], ignore_index=True)

    def batches(self) -> Iterator[pd.DataFrame]:
        """The same, a bounded number of rows at a time."""
        positions = positions_of(self.columns)
        with _blaming(self.name):
            for arrays in _gathered(self.chunk(positions)):
                cells = dict(zip(positions, arrays, strict=True))
                values: dict[str, object] = {}
                for role, column in self.columns.items():
                    place = f"{self.name}: {column.name}"
                    if role in IDS:
                        values[role] = to_ids(cells[column.position], place)
                        continue
                    if role.startswith(kept.PREFIX):
                        values[role] = kept.to_series(kept.plain(cells[column.position], place))
                        continue
                    numbers = to_numbers(cells[column.position], place)
                    if role in ("radial_velocity", "radial_velocity_error"):
                        numbers = _without_placeholders(numbers)
                    values[role] = numbers if column.factor == 1 else numbers * column.factor
                yield self._complete(values, len(arrays[0]))

    def _complete(self, values: dict[str, object], rows: int) -> pd.DataFrame:
        for role in set(self.wanted) - values.keys():
            no_ids = pd.arrays.IntegerArray(np.zeros(rows, np.int64), np.ones(rows, bool))
            values[role] = no_ids if role in IDS else np.full(rows, np.nan)
        return pd.DataFrame({role: values[role] for role in self.wanted}, copy=False)


@dataclass(frozen=True)
class Plan:
    """How one source will be read."""

    name: str
    columns: dict[str, Column]
    pieces: list[Piece]
    notices: list[str]


@dataclass(frozen=True)
class Request:
    """The columns that a caller wants, and those among them that it cannot do without."""

    required: tuple[str, ...]
    wanted: tuple[str, ...]
    settings: CatalogueSettings

    def plan_file(self, path: UPath) -> Plan:
        name = str(path)
        with _blaming(name):
            layout = formats.inspect(path, partial(is_known, self.settings))
        columns, notices = self.match(name, layout.names, layout.units)
        pieces = [Piece(name, chunk, columns, self.wanted, layout.typed) for chunk in layout.chunks]
        return Plan(name, columns, pieces, [*layout.notices, *notices])

    def match(
        self, name: str, names: Sequence[str], units: Sequence[str]
    ) -> tuple[dict[str, Column], list[str]]:
        columns, notices = match_columns(name, names, units, self.wanted, self.settings)
        if absent := [role for role in self.required if role not in columns]:
            held = ", ".join(n[:30] for n in names[:12]) + (", ..." if len(names) > 12 else "")
            raise RvdaskError(
                f"{name} has no column for {', '.join(absent)}; it has {held}. Export the table "
                "with what is missing or, if it goes by another name, give that with "
                f"--set catalogue.columns.{absent[0]}=NAME."
            )
        return columns, notices


def positions_of(columns: dict[str, Column]) -> list[int]:
    return sorted({column.position for column in columns.values()})


def _gathered(batches: Batches) -> Batches:
    """Joins the short batches of a wide file, as each costs the same overhead later on."""
    held: list[list[pa.Array]] = []
    for batch in chain(batches, [None]):
        held += [batch] if batch else []
        if held and (batch is None or sum(len(arrays[0]) for arrays in held) >= BATCH_ROWS):
            yield held[0] if len(held) == 1 else [*map(pa.concat_arrays, zip(*held, strict=True))]
            held = []


def _without_placeholders(velocity: np.ndarray) -> np.ndarray:
    marks = np.array(PLACEHOLDERS)
    return np.where(np.isin(velocity, [marks, marks.astype(np.float32)]), np.nan, velocity)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Parsers fail on damaged files in every conceivable way; the user needs the file's name."""
    try:
        yield
    except (RvdaskError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, ConnectionError, TimeoutError) as error:
        raise RvdaskError(
            f"{name} cannot be read ({error}). Every worker needs access to it under this name."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise RvdaskError(
            f"{name} is truncated or corrupt ({cause}). Download or export it again."
        ) from error
