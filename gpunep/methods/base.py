"""What the built-in methods have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

from gpunep.job.job import Job, job_for
from gpunep.job.pairs import Outcome
from gpunep.job.request import Request
from gpunep.problems import Problem, matrix_function


class Method(ABC):
    def run(self, problem: Problem, request: Request) -> Outcome:
        """The call that every method answers, a user's own too."""
        return self.find(job_for(request, matrix_function(problem)))

    @abstractmethod
    def find(self, job: Job) -> Outcome: ...
