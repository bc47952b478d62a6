"""A filter's arrays by name: a dotted path, or a field that all the members of a bank have."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._engine.filter import Estimator

ALIASES = {"blend": "plant.sdc.weight"}


def leaves_of(P0: Any, filter: Estimator) -> dict[str, Any]:
    """Every leaf, by its dotted path from the filter."""
    paths = jax.tree.leaves_with_path(filter)
    return {"P0": P0} | {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def members_of(filter: Estimator) -> dict[str, Estimator]:
    """By the start of their paths."""
    members = getattr(filter, filter.member_field) if filter.member_field else ()
    return {f"{filter.member_field}.{i}.": member for i, member in enumerate(members)}


def paths_of(filter: Estimator, leaves: dict[str, Any], name: str) -> list[str]:
    """The leaves that one value of this name sets."""
    path = ALIASES.get(name, name)
    return (
        [path] if path in leaves else [start + path for start in members_of(filter) if start + path in leaves]
    )


def field_of(filter: Estimator, name: str) -> str:
    """The name as the filter that holds it knows it."""
    return next((name.removeprefix(start) for start in members_of(filter) if name.startswith(start)), name)


def expanded(filter: Estimator, name: str) -> list[str]:
    """A name stands for several values if it is a module, or a field in which a bank's members differ."""
    leaves = leaves_of(None, filter)
    paths = paths_of(filter, leaves, name)
    if paths and not callable(leaves[paths[0]]):
        return [name] if all(np.array_equal(leaves[path], leaves[paths[0]]) for path in paths[1:]) else paths
    starts = tuple(f"{start}{name}." for start in ("", *members_of(filter)))
    return [
        path for path, leaf in leaves.items() if path.startswith(starts) and eqx.is_inexact_array(leaf)
    ] or [name]
