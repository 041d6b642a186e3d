"""Posteriors in memory, read as those on a disk are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rvdask.errors import RvdaskError
from rvdask.posteriors.percentiles import Meanings

_BLOCK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Held:
    """`table` has the index of the caller's table."""

    name: str
    table: pd.DataFrame
    values: NDArray[np.float32]
    meanings: Meanings

    @classmethod
    def joined(cls, parts: Sequence["Held"]) -> "Held":
        table = pd.concat([part.table for part in parts])
        return replace(parts[0], table=table, values=np.concatenate([p.values for p in parts]))

    @property
    def stars(self) -> int:
        return len(self.table)

    @property
    def samples(self) -> int:
        return self.values.shape[1]

    @property
    def chunk_stars(self) -> int:
        return max(_BLOCK_VALUES // self.samples, 1)

    shard_stars = chunk_stars

    @property
    def index(self) -> pd.Index:
        return self.table.index

    def empty_table(self) -> pd.DataFrame:
        return self.table.iloc[:0].reset_index(drop=True)

    def find(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        if "source_id" not in self.table:
            raise RvdaskError(f"{self.name} has no source_id. Select its rows with `where`.")
        held = self.table["source_id"].reset_index(drop=True).dropna().astype(np.int64)
        held = held[held.isin(ids)]
        if held.duplicated().any():
            raise RvdaskError(
                f"{self.name} has several rows of source_id {held[held.duplicated()].iloc[0]}. "
                "Select them with `where`."
            )
        return np.append(held.index, -1)[pd.Index(held).get_indexer(ids)]

    def table_rows(self, rows: ArrayLike, columns: Sequence[str] | None = None) -> pd.DataFrame:
        table = self.table if columns is None else self.table[list(columns)]
        return table.iloc[np.asarray(rows, np.int64)].reset_index(drop=True)

    def sample_rows(self, rows: ArrayLike) -> NDArray[np.float32]:
        return self.values[np.asarray(rows, np.int64)]
