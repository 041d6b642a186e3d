"""The kinds of model behind one interface, and saving and loading them. No Dask.

A kind is a folder here, with `DEFAULTS` in its settings.py and `KIND` in its kind.py.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rvdask.models.interface import Kind
    from rvdask.sections import NetworkSettings

KINDS = ("bnn", "mixture")


def defaults_of(name: str) -> "NetworkSettings":
    """This needs no torch."""
    return import_module(f"rvdask.models.{name}.settings").DEFAULTS


def kind_of(name: str) -> "Kind":
    return import_module(f"rvdask.models.{name}.kind").KIND
