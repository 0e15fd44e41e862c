"""cuSPARSE's gtsv2, which pivots and needs no ordering. It keeps no factors, and eliminates anew in each solve."""

from __future__ import annotations

from dataclasses import dataclass

from gpunep.backends import Array
from gpunep.distributed.space import conjugate
from gpunep.errors import SingularMatrixError
from gpunep.linear.direct.checked import Checked, Strategy
from gpunep.linear.direct.cuda.cudss import CuDSS
from gpunep.linear.matrix import RowMatrix, ShiftedMatrix


class _Diagonals:
    takes_blocks = True

    def __init__(self, matrix: RowMatrix) -> None:
        self.space = matrix.space
        self._by_side: dict[bool, list[Array]] = {}

    def _padded(self, below: Array, diagonal: Array, above: Array) -> list[Array]:
        """All three have n entries, of which the first below and the last above are zero."""
        xp = self.space.xp
        zero = xp.zeros(1, diagonal.dtype)
        return [xp.concatenate([zero, below]), xp.ascontiguousarray(diagonal), xp.concatenate([above, zero])]

    def factorize(self, matrix: RowMatrix) -> None:
        with self.space.backend.allocating("the diagonals of T(σ)", "use a larger GPU or the CPU backend"):
            self._by_side = {False: self._padded(*matrix.diagonals((-1, 0, 1)))}
        # gtsv2 has no status; a zero pivot shows only in the solution.
        if not self.space.xp.isfinite(self.solve(self.space.random(4).astype(matrix.dtype))).all():
            raise SingularMatrixError("T(σ) is singular")

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        from cupy.cuda import cusparse, device

        if adjoint not in self._by_side:
            below, diagonal, above = map(conjugate, self._by_side[False])
            self._by_side[True] = self._padded(above[:-1], diagonal, below[1:])
        n, x, name = self.space.size, b.copy("F"), "dgtsv2" if b.dtype.kind == "f" else "zgtsv2"
        arguments = (
            device.get_cusparse_handle(),
            n,
            x.size // n,
            *(a.data.ptr for a in (*self._by_side[adjoint], x)),
            n,
        )
        workspace = self.space.xp.empty(getattr(cusparse, f"{name}_bufferSizeExt")(*arguments), "int8")
        getattr(cusparse, name)(*arguments, workspace.data.ptr)
        return x

    def release(self) -> None:
        self._by_side = {}


@dataclass(frozen=True)
class DeviceTridiagonal:
    """On several ranks it gathers the matrix to one, which still costs far less than ordering it."""

    def analyse(self, matrix: ShiftedMatrix) -> Checked:
        return CuDSS()._checked(matrix, Strategy("gtsv2", _Diagonals, orders="never", on_device=True))
