"""The folder that a mock or a download fills: its own, and marked until it is whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.storage import TEMPORARY, read_json, write_bytes, write_json

UNFINISHED = "UNFINISHED"
RECIPE = "_recipe.json"


@contextmanager
def filling(folder: UPath, recipe: dict[str, Any]) -> Iterator[list[str]]:
    """Claim a folder for the catalogue that `recipe` describes; gives the parts already there.

    The folder must be new, empty, or begun with the same recipe. It holds a file named UNFINISHED
    until the block ends without an error. Parts are named `part-*.parquet`.
    """
    if folder.is_file():
        raise RvdaskError(f"{folder} is a file. Give a new or empty folder as --out.")
    names = {path.name for path in folder.iterdir()} if folder.exists() else set()
    leftovers = {name for name in names if name.startswith(TEMPORARY)}
    parts = {name for name in names if name.startswith("part-") and name.endswith(".parquet")}
    ours = leftovers | {UNFINISHED}
    if RECIPE in names:
        _check_recipe(folder, recipe)
        ours |= parts | {RECIPE}
    # Desktops drop hidden files, such as .DS_Store, into any folder that they show.
    if foreign := sorted(name for name in names - ours if not name.startswith(".")):
        raise RvdaskError(
            f"{folder} holds other files, such as {foreign[0]}, which would be mixed with the new "
            "ones. Give a new or empty folder as --out."
        )
    note = f"Stars are missing here. Repeat the same `rvdask {recipe['command']}` to finish.\n"
    try:
        write_bytes(folder / UNFINISHED, note.encode())
        write_json(folder / RECIPE, recipe)
    except OSError as error:
        raise RvdaskError(f"{folder} cannot be written ({error}). Give another --out.") from error
    for name in leftovers:
        (folder / name).unlink(missing_ok=True)
    yield sorted(parts)
    (folder / UNFINISHED).unlink()


def _check_recipe(folder: UPath, recipe: dict[str, Any]) -> None:
    before = read_json(folder / RECIPE)
    for key, value in recipe.items():
        if before.get(key) != value:
            raise RvdaskError(
                f"{folder} was begun with {key} = {before.get(key)}, not {value}. "
                "Repeat the first command to resume it, or give a new folder as --out."
            )
