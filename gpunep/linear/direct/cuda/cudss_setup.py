"""How cuDSS is set up: the form of its factors, and the plug-in through which its ranks communicate."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from gpunep.distributed.space import Space
from gpunep.errors import ArgumentError

# "local" is the default of cuDSS without its matching: within diagonal blocks, and by Bunch–Kaufman if T is symmetric.
# "diagonal" has no 2 × 2 pivots. The two kinds of matching keep the symmetry and give it up.
Pivoting = Literal["local", "diagonal", "symmetric matching", "matching", "global"]
# How far apart the columns of a distributed block are: by this rank's rows, or by all rows. A "trial" is local, in
# buffers that are long enough even if cuDSS takes it for global.
BlockLayout = Literal["local", "global", "trial"]


@dataclass(frozen=True, kw_only=True)
class Setup:
    kind: str  # a name of cudssMatrixType_t
    pivoting: Pivoting
    single: bool
    hybrid: bool

    @property
    def matches(self) -> bool:
        return self.pivoting in ("symmetric matching", "matching")


def users_layer() -> tuple[str, bool] | None:
    """The layer that CUDSS_COMM_LIB names, and whether it moves device buffers by NCCL and not by MPI."""
    if not (path := os.environ.get("CUDSS_COMM_LIB")):
        return None
    try:
        return path, b"ncclAllReduce" in Path(path).read_bytes()
    except OSError as error:
        raise ArgumentError(f"CUDSS_COMM_LIB must be the path of a library; {path}: {error.strerror}") from error


def _obstacle(space: Space) -> str:
    from mpi4py import MPI

    layer = users_layer()
    vendor = MPI.get_vendor()[0]
    if layer is None and vendor != "Open MPI":
        return f"its own communication layers link Open MPI, and this is {vendor}; name one for it in CUDSS_COMM_LIB"
    if space.transport.name not in ("nccl", "cuda-aware-mpi"):
        return "it needs NCCL with one GPU a rank, or CUDA-aware MPI"
    if layer is not None and layer[1] and space.transport.name != "nccl":
        return f"the layer in CUDSS_COMM_LIB uses NCCL, and the transport is {space.transport.name}"
    return ""


def multi_node_obstacle(space: Space) -> str:
    """Why cuDSS cannot run over these ranks, or nothing if it can. It is collective."""
    with space.comm.guard():
        obstacle = _obstacle(space)
    return max(space.comm.allgather(obstacle))
