"""What the two workers share. It needs only NumPy, since SLEPc's worker runs in another Python."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def read_job() -> tuple[Path, dict[str, Any], dict[str, Any]]:
    folder = Path(sys.argv[1])
    return folder, json.loads((folder / "case.json").read_text()), json.loads(sys.argv[2])


def local_rows(folder: Path, term: int, rank: int, ranks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """(data, indices, indptr, n) of an even share of the rows."""
    data, indices, indptr = (
        np.load(folder / f"{term}.{part}.npy", mmap_mode="r") for part in ("data", "indices", "indptr")
    )
    n = len(indptr) - 1
    own = np.array(indptr[n * rank // ranks : n * (rank + 1) // ranks + 1])
    return np.array(data[own[0] : own[-1]]), np.array(indices[own[0] : own[-1]]), own - own[0], n


def memory(field: str = "VmHWM") -> int:
    """The peak resident bytes of this process, or with "VmRSS" the present ones."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def report(seconds: list[float], eigenvalues: Any, **more: Any) -> None:
    values = [[complex(z).real, complex(z).imag] for z in eigenvalues]
    print("REPORT", json.dumps({"seconds": min(seconds), "eigenvalues": values, "memory": memory(), **more}))
