"""Find what is installed under an entry-point group, whether labctl's own or another package's."""

import sys
from functools import cache, lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from labctl.core.errors import LabError


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    """The group's entry points by name, none of them loaded. labctl's own win a clash of names."""
    found = sorted(_all_groups(*sys.path).select(group=group), key=is_built_in)
    if not any(map(is_built_in, found)):
        raise LabError(
            f"labctl's own entry points ({group}) are not installed. "
            "Install labctl again with pip, from its folder or its git URL."
        )
    return {point.name: point for point in found}


@lru_cache(maxsize=1)
def _all_groups(*search_path: str) -> Any:
    """Finding one group takes as long as finding all: every installed package is looked at."""
    return entry_points()


def is_built_in(point: EntryPoint) -> bool:
    return point.module.startswith("labctl.")
