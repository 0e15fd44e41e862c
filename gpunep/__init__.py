"""Large sparse nonlinear eigenvalue problems T(λ)x = 0, on GPUs and CPUs, on one rank or many.

The public names are those below and those of `gpunep.gallery`, `gpunep.io` and `gpunep.linear`.
"""

from gpunep import gallery, io, linear
from gpunep.core.status import Status
from gpunep.distributed.content import LowRank
from gpunep.distributed.matrix import DistributedMatrix
from gpunep.driver.critical import critical_parameter
from gpunep.driver.follow import follow
from gpunep.driver.polyeig import polyeig
from gpunep.driver.response import response
from gpunep.driver.solve import count_eigenvalues, solve
from gpunep.driver.sweep import sweep
from gpunep.errors import ConvergenceWarning, GpunepError
from gpunep.functions import Function, cos, cosh, exp, log, phi, rational, sin, sinh, sqrt, z
from gpunep.functions.bessel import besseli, besselj, besselk, bessely, hankel1, hankel2
from gpunep.functions.fit import fit
from gpunep.methods.contour import Contour
from gpunep.methods.interpol import Interpol
from gpunep.methods.narnoldi import NArnoldi
from gpunep.methods.nleigs import NLEIGS
from gpunep.methods.rii import RII
from gpunep.methods.slp import SLP
from gpunep.problems import CallbackProblem, SplitProblem
from gpunep.regions import Disk, Ellipse, HalfPlane, Interval, Polygon, Rectangle, Ring
from gpunep.results.crossing import Crossing
from gpunep.results.response import Response
from gpunep.results.result import Result, load_result
from gpunep.results.sweep import Sweep, load_sweep
from gpunep.version import __version__

__all__ = [
    "__version__", "gallery", "io", "linear",
    "CallbackProblem", "DistributedMatrix", "LowRank", "SplitProblem",
    "Function", "cos", "cosh", "exp", "fit", "log", "phi", "rational", "sin", "sinh", "sqrt", "z",
    "besseli", "besselj", "besselk", "bessely", "hankel1", "hankel2",
    "Disk", "Ellipse", "HalfPlane", "Interval", "Polygon", "Rectangle", "Ring",
    "Contour", "Interpol", "NArnoldi", "NLEIGS", "RII", "SLP",
    "Crossing", "Response", "Result", "Status", "Sweep", "count_eigenvalues", "critical_parameter", "load_result",
    "follow", "load_sweep", "polyeig", "response", "solve", "sweep",
    "ConvergenceWarning", "GpunepError",
]  # fmt: skip

# Pickles and tracebacks then give the public names, so that the private modules are free to move.
for _package, _names in ((__name__, {name: globals()[name] for name in __all__}), (linear.__name__, vars(linear))):
    for _object in _names.values():
        if callable(_object):
            _object.__module__ = _package
Function.derivative.__module__ = __name__
