"""Sizes that a header may claim."""

from __future__ import annotations

from gpunep.errors import ArgumentError

_ALWAYS_ALLOWED = 10**8


def check_size(rows: int, columns: int, entries: int) -> None:
    """An empty row costs memory but no bytes in the file, so a few bytes could ask for any amount."""
    if min(rows, columns, entries) < 0:
        raise ArgumentError(f"its header gives a negative size: {rows} × {columns} with {entries} entries")
    if max(rows, columns) > max(_ALWAYS_ALLOWED, 1000 * entries):
        raise ArgumentError(f"its header claims a {rows} × {columns} matrix for only {entries} entries")
