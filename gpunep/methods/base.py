"""What the built-in methods have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

from gpunep.core.job import Job, RunningRequest
from gpunep.core.pairs import Outcome
from gpunep.core.request import Request
from gpunep.problems import Problem, matrix_function


class Method(ABC):
    def run(self, problem: Problem, request: Request) -> Outcome:
        """Answer the call that `solve` makes to every method. Collective.

        Your own method may pass its arguments on to this, and return what it gets.

        Parameters
        ----------
        problem : SplitProblem or CallbackProblem
            The matrix function T.
        request : object
            As `solve` has passed it.

        Returns
        -------
        object
            The pairs, in a form that only `solve` reads.
        """
        T = matrix_function(problem)
        if not isinstance(request, RunningRequest):
            return self._find(Job.begin(request, T))
        return request.vouched_for(self._find(request.job_for(T)), T)

    @abstractmethod
    def _find(self, job: Job) -> Outcome: ...
