"""The YAML header in which ECSV, and astropy's Parquet and HDF5 files, state their units."""

from typing import Any

import yaml

# The base loader makes only strings, lists and dicts, whatever tags a file holds.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_MAX_NESTING = 100


def stated_units(text: str) -> dict[str, str]:
    """Each column's unit by name."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_NESTING:  # Building it would overflow the C stack.
            raise ValueError("its header is nested too deeply")
    header: Any = yaml.load(text, _LOADER) or {}
    columns = header.get("datatype", ())
    return {c["name"]: c["unit"] for c in columns if isinstance(c.get("unit"), str)}
