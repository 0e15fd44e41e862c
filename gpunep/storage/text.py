"""JSON with complex numbers, which are {"re": ..., "im": ...}."""

from __future__ import annotations

import json
from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot store {value!r}")


def _revive(entry: dict[str, Any]) -> Any:
    return complex(entry["re"], entry["im"]) if set(entry) == {"re", "im"} else entry


def to_json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def from_json(text: str | bytes) -> Any:
    return json.loads(text, object_hook=_revive)
