"""The search that a bound needs: for the eigenvalues of the undelayed part of T."""

from __future__ import annotations

import numpy as np

from gpunep.bounds.enclosure import Eigenvalues
from gpunep.bounds.form import NoBound
from gpunep.core.gaps import gravest
from gpunep.core.job import Job
from gpunep.core.pairs import errors_of, values_of
from gpunep.regions import Region
from gpunep.search.dispatch import CellSolver
from gpunep.search.search import Search, root_task

# With more eigenvalues near the edge, as an undamped wave equation has, the gain would have to be sampled past each.
_MOST_EIGENVALUES = 200


def eigenvalues_by(solver: CellSolver) -> Eigenvalues:
    def eigenvalues(job: Job, region: Region) -> tuple[np.ndarray, np.ndarray]:
        job = job.aside(_MOST_EIGENVALUES).asking(
            nev=None,
            region=region,
            target=complex(region.center),
            which="nearest",
            tol=1e-8,
            verify=True,
            two_sided=False,
            convergence="backward",
            refine=False,
            ncv=None,
            v0=None,
            seeds=None,
        )
        search = Search(job, solver)
        search.cover(root_task(region))
        if (gap := gravest(search.outcome(rest=[]).gaps)) is not None:
            cause = "there are too many, or the solve was stopped" if job.monitor.stopped else gap.reason
            raise NoBound(f"the eigenvalues of the undelayed part of T are not known: {cause}")
        return values_of(search.pairs), errors_of(search.pairs)

    return eigenvalues
