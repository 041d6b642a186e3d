"""Telling a file's format by its content."""

from collections.abc import Collection

from upath import UPath

from rvdask.catalogue.readers import parquet
from rvdask.catalogue.readers.layout import File, Layout


def inspect(path: UPath, own_names: Collection[str]) -> Layout:
    return parquet.inspect(File.at(path))
