"""Exceptions, warnings and the checks of scalar arguments."""

from __future__ import annotations

import cmath
import difflib
import numbers
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal


class GpunepError(Exception):
    """The base of every error that gpunep raises.

    Those for bad arguments are also a ValueError or a TypeError. An exception in one of your own functions comes back
    as a GpunepError, with yours as its cause. Under MPI an error on one rank is raised on all.

    Examples
    --------
    >>> import gpunep
    >>> try:
    ...     gpunep.Interval(2, 1)
    ... except gpunep.GpunepError as error:
    ...     print(error)
    the region Interval(a=2.0, b=1.0) is degenerate: it needs a < b
    """


class ArgumentError(GpunepError, ValueError):
    """An argument or an input file has a bad value."""


class ArgumentTypeError(GpunepError, TypeError):
    """An argument has the wrong type."""


class SingularityError(ArgumentError):
    """A branch cut or an essential singularity lies in the region."""


class CutError(SingularityError):
    """A branch cut passes through `place`, along `direction` if that is known."""

    def __init__(self, message: str, place: complex = 0j, direction: complex = 0j) -> None:
        super().__init__(message)
        self.place, self.direction = place, direction


class NotFiniteError(ArgumentError):
    """T(z) holds NaN or Inf at the point asked for."""


class UserCodeError(GpunepError):
    """The user's own function raised, and its exception is the cause."""


class BackendError(GpunepError):
    """A device, a library or memory is missing."""


class OutOfDeviceMemoryError(BackendError):
    """cuDSS could not allocate its factors, which hybrid memory mode may cure."""


class LinearSolveError(GpunepError):
    """A factorization or an iterative solve did not give a solution."""


class SingularMatrixError(LinearSolveError):
    """The matrix to factorize is singular."""


class UnstableFactorsError(LinearSolveError):
    """A low-rank update does not solve a test system, though it may at another shift."""


class ConvergenceWarning(UserWarning):
    """The solver gave up, or left out a place that could hold a wanted eigenvalue.

    The message is the result's `reason`, and says what to change. The pairs that were found are good.

    Examples
    --------
    To treat it as an error:

    >>> import warnings
    >>> import gpunep
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gpunep.ConvergenceWarning)
    ...     result = gpunep.solve(gpunep.gallery.delay(50), nev=2)
    """


# What SLEPc, SciPy and other libraries call a thing, and what gpunep does.
_OTHER_WORDS = {
    "target_magnitude": "nearest", "largest_imaginary": "largest_imag", "smallest_imaginary": "smallest_imag",
    "lm": "largest_magnitude", "sm": "smallest_magnitude", "lr": "largest_real", "sr": "smallest_real",
    "la": "largest_real", "sa": "smallest_real", "li": "largest_imag", "si": "smallest_imag",
    "rightmost": "largest_real", "leftmost": "smallest_real",
    "gpu": "cuda", "cupy": "cuda", "device": "cuda", "numpy": "cpu", "host": "cpu",
    "ciss": "contour", "beyn": "contour", "arnoldi": "narnoldi", "krylovschur": "nleigs",
    "lu": "auto", "direct": "auto", "splu": "superlu", "mkl_pardiso": "pardiso", "bcgs": "bicgstab",
    "k": "nev", "sigma": "target", "maxiter": "max_iterations", "max_it": "max_iterations", "mpd": "max_projected",
    "type": "method", "rel": "relative", "abs": "absolute", "norm": "backward",
}  # fmt: skip
# And what has no single word here, with one of the choices among which it was sought.
_OTHER_WAYS = {
    ("target_real", "nearest"): "give a function, such as lambda z: abs(z.real - 2)",
    ("target_imaginary", "nearest"): "give a function, such as lambda z: abs(z.imag - 2)",
    ("all", "nearest"): 'give a region and nev="all"',
    ("region", "--interval"): "name the shape: --interval, --rectangle, --half-plane, --disk and so on",
}


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: what it means elsewhere, the nearest choice, or all of them."""
    options = list(choices)
    plain = str(word).lower().lstrip("-").replace("-", "_").removeprefix("nep_").removeprefix("eps_")
    for (other, among), way in _OTHER_WAYS.items():
        if plain == other and among in options:
            return way
    ours = _OTHER_WORDS.get(plain, plain)
    close = [option for option in options if option.lstrip("-").replace("-", "_") == ours]
    close = close or difflib.get_close_matches(str(word).lower(), options, n=1)
    return f"did you mean {close[0]!r}?" if close else "choose from " + ", ".join(options)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"unknown {name} {value!r}; {suggestion(value, options)}")
    return value


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ArgumentTypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ArgumentError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_number(name: str, value: Any) -> complex:
    if isinstance(value, bool) or not isinstance(value, numbers.Complex):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}")
    try:
        number = complex(value)
    except OverflowError:
        raise ArgumentError(f"{name} is too large for double precision") from None
    if not cmath.isfinite(number):
        raise ArgumentError(f"{name} must be finite, not {value}")
    return number


def check_real(name: str, value: Any) -> float:
    number = check_number(name, value)
    if number.imag:
        raise ArgumentError(f"{name} must be real, not {value}")
    return number.real


def check_fraction(name: str, value: Any) -> float:
    number = check_real(name, value)
    if not 0 < number < 1:
        raise ArgumentError(f"{name} must lie between 0 and 1, not {value}")
    return number


def check_flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ArgumentTypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


@contextmanager
def user_code(what: str) -> Iterator[None]:
    """Turn whatever the user's own code raises into an error that says whose it was."""
    try:
        yield
    except GpunepError:
        raise
    except Exception as error:
        raise UserCodeError(f"{what} raised {type(error).__name__}: {error}") from error


_FILTERS = threading.RLock()


@contextmanager
def filtering(action: Literal["ignore", "error"], *categories: type[Warning], message: str = "") -> Iterator[None]:
    """`warnings.catch_warnings` for a short call. The filters belong to the process, so threads take turns.

    Other threads see the filters meanwhile, so they should be as narrow as they can be.
    """
    with _FILTERS, warnings.catch_warnings():
        for category in categories:
            warnings.filterwarnings(action, message, category)
        yield
