"""What the built-in methods have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

from gpunep.core.job import Job, RunningRequest
from gpunep.core.pairs import Outcome
from gpunep.core.request import Request
from gpunep.problems import Problem, matrix_function


class Method(ABC):
    def run(self, problem: Problem, request: Request) -> Outcome:
        """The call that every method answers, a user's own too."""
        T = matrix_function(problem)
        return self.find(request.job_for(T) if isinstance(request, RunningRequest) else Job.begin(request, T))

    @abstractmethod
    def find(self, job: Job) -> Outcome: ...
