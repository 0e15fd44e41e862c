"""Pickles name only public classes, and hold plain data with a version."""

from __future__ import annotations

from typing import Any

from gpunep.errors import ArgumentError

FORMAT_VERSION = 1


def versioned(**data: Any) -> dict[str, Any]:
    return {"pickle_version": FORMAT_VERSION} | data


def is_versioned(state: dict[str, Any]) -> bool:
    """False for the attributes that the first release pickled as they were."""
    if state.get("pickle_version", 0) > FORMAT_VERSION:
        raise ArgumentError(f"this pickle has version {state['pickle_version']}, which is newer; upgrade gpunep")
    return "pickle_version" in state


def shallow_copy(original: Any) -> Any:
    """Without the way through the pickled state, which would copy the matrices and which several ranks refuse."""
    duplicate = object.__new__(type(original))
    vars(duplicate).update(vars(original))
    return duplicate
