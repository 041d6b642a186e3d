"""Which stars a `Posteriors` stands for: numbered rows, or partitions yet to be predicted."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rvdask.errors import RvdaskError
from rvdask.posteriors.held import Held
from rvdask.posteriors.percentiles import Meanings

if TYPE_CHECKING:
    import dask.dataframe as dd

Integers = NDArray[np.int64]
Test = Callable[[pd.DataFrame], NDArray[np.bool_]]
Tabulate = Callable[["Rows"], pd.DataFrame]

# Beyond this, a lazy array's blocks grow, so that making it stays cheap.
_MAX_BLOCKS = 20_000
_NAMED_IDS = 10


class Holding(Protocol):
    """Posteriors that are read by row number. Samples come in chunks, and tables in shards."""

    @property
    def name(self) -> str: ...
    @property
    def stars(self) -> int: ...
    @property
    def samples(self) -> int: ...
    @property
    def chunk_stars(self) -> int: ...
    @property
    def shard_stars(self) -> int: ...
    @property
    def meanings(self) -> Meanings: ...
    @property
    def index(self) -> pd.Index | None:
        """The caller's labels for the rows, if there are any."""

    def find(self, ids: Integers) -> Integers:
        """The row of each id, or -1."""

    def empty_table(self) -> pd.DataFrame: ...
    def table_rows(self, rows: ArrayLike, columns: Sequence[str] | None = None) -> pd.DataFrame: ...
    def sample_rows(self, rows: ArrayLike) -> NDArray[np.float32]: ...


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a holding. Unless that has labels, they are numbered from `start`."""

    holding: Holding
    rows: range | Integers
    start: int = 0

    @classmethod
    def of(cls, holding: Holding) -> "Rows":
        return cls(holding, range(holding.stars))

    def __len__(self) -> int:
        return len(self.rows)

    def __dask_tokenize__(self) -> str:
        return self._token

    @cached_property
    def _token(self) -> str:
        return uuid.uuid4().hex

    def describe(self) -> str:
        of_all = "" if isinstance(self.rows, range) else f" of {self.holding.stars:,}"
        return f"{len(self):,}{of_all} stars"

    def loaded(self) -> "Rows":
        return self

    def table(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        table, labels = self.holding.table_rows(self.rows, columns), self.holding.index
        if labels is None:
            return table.set_axis(pd.RangeIndex(self.start, self.start + len(self)))
        return table.set_axis(labels[np.asarray(self.rows, np.int64)])

    def samples(self) -> NDArray[np.float32]:
        return self.holding.sample_rows(self.rows)

    def blocks(self) -> list["Rows"]:
        size = self.holding.shard_stars
        starts = range(0, len(self) or 1, size)
        return [Rows(self.holding, self.rows[at : at + size], self.start + at) for at in starts]

    def take(self, ids: Integers) -> "Rows":
        rows = self.holding.find(ids)
        known = rows >= 0 if isinstance(self.rows, range) else np.isin(rows, self.rows)
        if not known.all():
            unknown = pd.unique(ids[~known])
            more = f" and {len(unknown) - _NAMED_IDS:,} more" if len(unknown) > _NAMED_IDS else ""
            raise RvdaskError(
                f"{self.holding.name}: these posteriors do not include source_id "
                f"{', '.join(map(str, unknown[:_NAMED_IDS]))}{more}. Check the data release. In a "
                "run, stars with a measured velocity have a posterior only with `--stars all`."
            )
        return Rows(self.holding, rows)

    def filter(self, test: Test, columns: Sequence[str] | None) -> "Rows":
        kept = [np.asarray(b.rows, np.int64)[test(b.table(columns))] for b in self.blocks()]
        return Rows(self.holding, np.concatenate(kept))

    def tabulated(self, function: Tabulate) -> pd.DataFrame:
        """The function's tables of all blocks, in memory."""
        return pd.concat(map(function, self.blocks()))

    def dataframe(self, function: Tabulate) -> "dd.DataFrame":
        """The same, lazily."""
        import dask.dataframe as dd

        if self.holding.index is not None:
            table = self.tabulated(function)
            flat = table.reset_index(drop=True) if table.index.nlevels > 1 else table
            return dd.from_pandas(flat, npartitions=1, sort=False)
        meta = function(Rows(self.holding, range(0)))
        return dd.from_map(partial(_apply, function), self.blocks(), meta=meta, label="percentiles")

    def array(self, column: str | None) -> Any:
        """One column of the table, or else the samples, as a Dask array."""
        import dask.array as da

        holding = self.holding
        if column:
            kind = holding.table_rows([], [column])[column].to_numpy().dtype
            rows, stars = _LazyRows(holding, self.rows, column, kind), holding.shard_stars
        else:
            rows = _LazyRows(holding, self.rows)
            stars = holding.chunk_stars * (len(self) // holding.chunk_stars // _MAX_BLOCKS + 1)
        name = f"{column or 'v_los'}-{uuid.uuid4().hex}"
        meta = np.empty((0,) * rows.ndim, rows.dtype)
        return da.from_array(rows, (stars, -1)[: rows.ndim], name=name, fancy=False, meta=meta)


@dataclass(frozen=True, eq=False)
class Partitions:
    """The caller's Dask dataframe. `predict` makes a partition's Rows, and `steps` narrow them."""

    frame: "dd.DataFrame"
    predict: Callable[[pd.DataFrame], Rows]
    steps: tuple[Callable[[Rows], Rows], ...] = ()

    def __len__(self) -> int:
        return sum(self._lengths)

    def describe(self) -> str:
        return f"{self.frame.npartitions:,} lazy partitions of stars"

    @cached_property
    def holding(self) -> Holding:
        """One with no stars, but with their columns."""
        return self._none.holding

    def loaded(self) -> Rows:
        return self._loaded

    def take(self, ids: Integers) -> Rows:
        if "source_id" not in self.holding.empty_table():
            return self._none.take(ids)
        return self.filter(partial(_among, ids), ["source_id"]).loaded().take(ids)

    def filter(self, test: Test, columns: Sequence[str] | None) -> "Partitions":
        return replace(self, steps=(*self.steps, methodcaller("filter", test, columns)))

    def tabulated(self, function: Tabulate) -> pd.DataFrame:
        return self.dataframe(function).compute()

    def dataframe(self, function: Tabulate) -> "dd.DataFrame":
        """With the partitions and the index of the caller's."""
        tabulate = partial(_through, (self.predict, *self.steps, function))
        return self.frame.map_partitions(tabulate, meta=function(self._none), token="predict")

    def array(self, column: str | None) -> Any:
        import dask.array as da

        read = partial(_values, column)
        like = read(self._none)
        pieces = zip(self._delayed, self._lengths, strict=True)
        return da.concatenate(
            [da.from_delayed(_delay(read)(b), (n, *like.shape[1:]), like.dtype) for b, n in pieces]
        )

    @cached_property
    def _none(self) -> Rows:
        return _through((self.predict, *self.steps), self.frame._meta)

    @cached_property
    def _delayed(self) -> list[Any]:
        make = _delay(partial(_through, (self.predict, *self.steps)), name="predict")
        return [make(partition) for partition in self.frame.to_delayed()]

    @cached_property
    def _lengths(self) -> list[int]:
        import dask

        blocks = self._delayed if self.steps else self.frame.to_delayed()
        return list(dask.compute(*map(_delay(len), blocks)))

    @cached_property
    def _loaded(self) -> Rows:
        import dask

        return Rows.of(Held.joined(dask.compute(*map(_delay(_held), self._delayed))))


@dataclass(frozen=True, eq=False)
class _LazyRows:
    """Some rows' samples, or one column of their table, as an array that Dask can slice."""

    holding: Holding
    rows: range | Integers
    column: str | None = None
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows),) if self.column else (len(self.rows), self.holding.samples)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray:
        rows = np.asarray(self.rows[key[0]], np.int64)
        if self.column:
            table = self.holding.table_rows(rows.ravel(), [self.column])
            return table[self.column].to_numpy(self.dtype).reshape(rows.shape)
        samples = self.holding.sample_rows(rows.ravel())
        return samples.reshape(*rows.shape, self.shape[1])[..., *key[1:]]


def _apply(function: Tabulate, block: Rows) -> pd.DataFrame:
    return function(block)


def _through(functions: Sequence[Callable[[Any], Any]], value: Any) -> Any:
    for function in functions:
        value = function(value)
    return value


def _delay(function: Callable[..., Any], name: str = "read") -> Any:
    import dask

    return dask.delayed(function, name=f"{name}-{uuid.uuid4().hex}", traverse=False)


def _among(ids: Integers, table: pd.DataFrame) -> NDArray[np.bool_]:
    return table["source_id"].isin(ids).to_numpy(bool)


def _values(column: str | None, block: Rows) -> NDArray:
    return block.table([column])[column].to_numpy() if column else block.samples()


def _held(block: Rows) -> Held:
    return Held(block.holding.name, block.table(), block.samples(), block.holding.meanings)
