"""`Function`: the interface of a scalar function, and what stands in for its optional parts."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, overload

import numpy as np
import numpy.typing as npt
import scipy.linalg

from gpunep.errors import ArgumentError, ArgumentTypeError, GpunepError, NotFiniteError, filtering
from gpunep.functions.ratio import Ratio
from gpunep.functions.singularities import BranchCut, Singularities
from gpunep.hints import (
    BackendArray,
    ComplexArray,
)

# How to build a sum, a product and so on. Those are subclasses of Function, so `operators.py` supplies them.
OPERATIONS: dict[str, Callable[[Any, Any], Function]] = {}
# Likewise for each universal function by its name, from `ufuncs.py`.
UFUNCS: dict[str, Callable[..., Any]] = {}

# A plain callable is tried with an array of at least so many points, and its values have to agree to this.
_WORTH_AN_ARRAY, _AS_SINGLY = 16, 1e-12


class Function:
    """A function of one complex variable.

    Build one from ``gpunep.z``, numbers, ``+ - * / **`` and the named functions, such as `exp`. NumPy's functions of
    the same names work too. Call it with a number or an array for its values, or with a Function for the composition.

    A subclass defines `evaluate`. It may also define `derivative`, which is otherwise numerical; `matrix`, which
    otherwise diagonalizes; and `poles` and `branch_cuts`, which otherwise are found by approximation.

    Examples
    --------
    >>> from gpunep import exp, z
    >>> f = exp(-z) / (z - 2)
    >>> float(f(0))
    -0.5
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in UFUNCS:
            raise ArgumentTypeError(
                f"{ufunc.__name__} cannot be applied to a function of z; write it with gpunep.exp and its kin, "
                "or give the whole function as a callable, such as lambda z: ..."
            )
        return UFUNCS[ufunc.__name__](*inputs)

    def __float__(self) -> float:
        raise ArgumentTypeError(
            f"{self!r} is a function of z and no number; in place of math.exp and its kin, use gpunep.exp or numpy.exp"
        )

    def __complex__(self) -> complex:
        return float(self)

    def __init_subclass__(cls) -> None:
        # A subclass that defines __call__ means `evaluate`, and should still compose.
        if "__call__" in vars(cls) and "evaluate" not in vars(cls):
            cls.evaluate = vars(cls)["__call__"]  # type: ignore[method-assign]
            delattr(cls, "__call__")

    def evaluate(self, z: np.ndarray) -> Any:
        """Compute the values. A subclass has to define this.

        Parameters
        ----------
        z : ndarray of complex
            Points, in any shape.

        Returns
        -------
        ndarray
            The values, in the same shape.

        Examples
        --------
        >>> import numpy as np
        >>> import gpunep
        >>> class Tanh(gpunep.Function):
        ...     def evaluate(self, z):
        ...         return np.tanh(z)
        >>> float((1 + Tanh())(0))
        1.0
        """
        raise ArgumentTypeError(f"{type(self).__name__} must define evaluate(z)")

    @overload
    def __call__(self, z: Function) -> Function: ...
    @overload
    def __call__(self, z: complex) -> complex: ...
    @overload
    def __call__(self, z: np.ndarray | Sequence[complex]) -> BackendArray: ...
    def __call__(self, z: Any) -> Any:
        if isinstance(z, Function):
            return self._compose(z)
        points = np.asarray(z, dtype=complex)
        with np.errstate(all="ignore"):
            values = np.asarray(self.evaluate(points), dtype=complex) + np.zeros(points.shape)
        return (values if np.iscomplexobj(z) or values.imag.any() else values.real)[()]

    def derivative(self) -> Function:
        """Differentiate the function.

        Returns
        -------
        Function
            Exact for the built-in functions, and otherwise numerical.

        Examples
        --------
        >>> import gpunep
        >>> float((gpunep.z**3).derivative()(2))
        12.0
        """
        return NumericalDerivative(self)

    def matrix(self, H: npt.ArrayLike) -> BackendArray:
        """Compute the matrix function f(H).

        Parameters
        ----------
        H : array_like
            A small square matrix.

        Returns
        -------
        ndarray
            Of the same shape.

        Raises
        ------
        GpunepError
            If f is singular at an eigenvalue of H, or has to diagonalize a nearly defective H.

        Examples
        --------
        >>> import gpunep
        >>> gpunep.exp(gpunep.z).matrix([[0, 1], [0, 0]])
        array([[1., 1.],
               [0., 1.]])
        """
        H = np.asarray(H)
        if H.ndim != 2 or H.shape[0] != H.shape[1]:
            raise ArgumentError(f"a matrix function needs a square matrix, not shape {H.shape}")
        try:
            value = self._matrix(H.astype(complex))
        except np.linalg.LinAlgError as error:
            raise ArgumentError(f"{self!r} is singular at an eigenvalue of the matrix") from error
        return value if np.iscomplexobj(H) or value.imag.any() else value.real

    def poles(self) -> ComplexArray:
        """List the poles that are known.

        Returns
        -------
        ndarray of complex
            Each as often as its order.

        Examples
        --------
        >>> import gpunep
        >>> (1 / (gpunep.z - 2) ** 2).poles()
        array([2.+0.j, 2.+0.j])
        """
        if type(self)._singularities is Function._singularities:
            return np.zeros(0, complex)
        return np.array(self._singularities().poles, dtype=complex)

    def branch_cuts(self) -> tuple[BranchCut, ...]:
        """List the branch cuts that are known.

        A subclass returns the cuts of other functions, or rational functions that are negative on its own cuts.

        Returns
        -------
        tuple
            Each cut has a ``name``, ``branch_points`` and ``points()``.

        Examples
        --------
        >>> import gpunep
        >>> gpunep.sqrt(gpunep.z - 4).branch_cuts()[0].branch_points.real
        array([4.])
        """
        return () if type(self)._singularities is Function._singularities else self._singularities().cuts

    def _matrix(self, H: np.ndarray) -> np.ndarray:
        if type(self).matrix is not Function.matrix:
            return np.asarray(self.matrix(H), dtype=complex)
        values, vectors = scipy.linalg.eig(H)
        if np.linalg.cond(vectors) > 1e6:
            raise GpunepError(f"{self!r} defines no matrix function, and the matrix is nearly defective")
        return np.linalg.solve(vectors.T, (vectors * self(values)).T).T

    def _magnitude(self, z: np.ndarray) -> np.ndarray:
        """The size that the values would have if nothing cancelled, to which their rounding errors are relative."""
        return np.abs(self.evaluate(z))

    def _has_matrix(self) -> bool:
        """Whether `matrix` also serves defective matrices."""
        return type(self).matrix is not Function.matrix

    def _singularities(self) -> Singularities:
        declared = type(self).poles is not Function.poles
        poles = tuple(map(complex, self.poles())) if declared else ()
        return Singularities(poles, self._declared_cuts(), complete=False)

    def _declared_cuts(self) -> tuple[BranchCut, ...]:
        declared: Any = self.branch_cuts() if type(self).branch_cuts is not Function.branch_cuts else ()
        cuts = [declared] if isinstance(declared, Function) else list(declared)
        for cut in cuts:
            if not declares_cut(cut):
                warnings.warn(f"{self!r} declares the cut {cut!r}, which is no rational function of z", stacklevel=1)
        return declared_cuts(repr(self), cuts)

    def _ratio(self) -> Ratio | None:
        """The function as a ratio of polynomials, if it is one."""
        return None

    def _compose(self, inner: Function) -> Function:
        return OPERATIONS["of"](self, inner)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(z)"

    def __add__(self, other: Operand) -> Function:
        return OPERATIONS["+"](self, other)

    def __radd__(self, other: Operand) -> Function:
        return OPERATIONS["+"](other, self)

    def __sub__(self, other: Operand) -> Function:
        return OPERATIONS["-"](self, other)

    def __rsub__(self, other: Operand) -> Function:
        return OPERATIONS["-"](other, self)

    def __mul__(self, other: Operand) -> Function:
        return OPERATIONS["*"](self, other)

    def __rmul__(self, other: Operand) -> Function:
        return OPERATIONS["*"](other, self)

    def __truediv__(self, other: Operand) -> Function:
        return OPERATIONS["/"](self, other)

    def __rtruediv__(self, other: Operand) -> Function:
        return OPERATIONS["/"](other, self)

    def __pow__(self, other: Operand) -> Function:
        return OPERATIONS["**"](self, other)

    def __rpow__(self, other: Operand) -> Function:
        return OPERATIONS["**"](other, self)

    def __neg__(self) -> Function:
        return OPERATIONS["*"](-1, self)

    def __pos__(self) -> Function:
        return self


# What can stand for a function in arithmetic, and as the argument of a named one.
Operand: TypeAlias = Function | complex | Callable[[complex], complex]


def declares_cut(cut: Any) -> bool:
    return bool(declared_cuts("", [cut]))


def declared_cuts(owner: str, declared: Iterable[Any]) -> tuple[BranchCut, ...]:
    """From the cuts of other functions, and from rational functions that are negative on a cut."""
    cuts = []
    for cut in declared:
        if isinstance(cut, BranchCut):
            cuts.append(BranchCut(f"{owner}, as {cut.name},", cut.argument))
        elif isinstance(cut, Function) and (ratio := cut._ratio()) is not None and ratio.degree:
            cuts.append(BranchCut(f"{owner}, where {cut!r} is negative,", ratio))
    return tuple(cuts)


class Opaque(Function):
    """Any callable of one complex number. If it proves to take arrays too, it is given them."""

    _takes_arrays = True

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def evaluate(self, z: np.ndarray) -> Any:
        points = np.ravel(z)
        values = self._together(points) if self._takes_arrays and len(points) >= _WORTH_AN_ARRAY else None
        if values is None:
            values = np.array([self._value(complex(point)) for point in points], complex)
        return values.reshape(np.shape(z))

    def _together(self, points: np.ndarray) -> np.ndarray | None:
        """From one call, if that gives what single calls give at three of the points."""
        checked = [0, len(points) // 2, -1]
        singly = [self._value(complex(point)) for point in points[checked]]
        with suppress(Exception), filtering("error", DeprecationWarning, np.exceptions.ComplexWarning):
            values = np.asarray(self.function(points.astype(complex)), complex)
            if values.shape == points.shape and np.allclose(values[checked], singly, rtol=_AS_SINGLY, atol=0):
                return values
        self._takes_arrays = not np.isfinite(singly).all()
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, (self**0, self.function)

    def _value(self, point: complex) -> complex:
        try:
            return complex(self.function(point))
        except (ZeroDivisionError, OverflowError, NotFiniteError):  # plain Python's way of returning infinity
            return complex(np.nan)

    def __repr__(self) -> str:
        return f"{getattr(self.function, '__name__', 'callable')}(z)"


class NumericalDerivative(Function):
    """The mean of central differences along both axes, which is of fourth order.

    The two agree for a holomorphic function once the step is short enough, and that picks the step.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def evaluate(self, z: np.ndarray) -> Any:
        best, least = np.full(np.shape(z), np.nan + 0j), np.full(np.shape(z), np.inf)
        for step in np.logspace(-2, -12, 11):
            h = step * np.where(np.abs(z) > 0, np.maximum(np.abs(z), step), 1)
            real, imaginary = ((self.function(z + d) - self.function(z - d)) / (2 * d) for d in (h, 1j * h))
            gap = np.abs(real - imaginary) / (np.abs(real) + np.abs(imaginary) + 1e-300)
            better = gap < least
            best, least = np.where(better, (real + imaginary) / 2, best), np.where(better, gap, least)
            if (least < 1e-6).all():
                break
        return best

    def __reduce__(self) -> tuple[Any, ...]:
        return Function.derivative, (self.function,)

    def __repr__(self) -> str:
        return f"d/dz {self.function!r}"
