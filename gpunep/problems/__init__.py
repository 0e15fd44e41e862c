"""T(z), T′(z) and T(z)ᴴ: applied, scaled, sampled, projected and solved with."""

from gpunep.problems.base import MatrixFunction, Problem, matrix_function
from gpunep.problems.callback import CallbackProblem
from gpunep.problems.split import SplitForm, SplitProblem

__all__ = ["CallbackProblem", "MatrixFunction", "Problem", "SplitForm", "SplitProblem", "matrix_function"]
