"""T(z), T′(z) and T(z)ᴴ: applied, assembled, projected and solved with."""

from gpunep.problems.base import Problem
from gpunep.problems.callback import CallbackProblem
from gpunep.problems.split import SplitProblem

__all__ = ["CallbackProblem", "Problem", "SplitProblem"]
