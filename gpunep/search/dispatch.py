"""Who solves a cell: the checkpoint, a group of ranks, or all ranks together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from gpunep.accuracy.merge import merged
from gpunep.accuracy.residuals import measured_as_given
from gpunep.approximation.cuts import NotAnalytic
from gpunep.backends.meter import count
from gpunep.core.job import Job
from gpunep.core.pairs import Pair, values_of
from gpunep.core.reasons import BranchPointFound, CellFailure
from gpunep.core.reports import Interrupted, Report
from gpunep.core.seeds import Seeds
from gpunep.core.tasks import Task
from gpunep.distributed.groups import Work
from gpunep.errors import CutError, LinearSolveError, NotFiniteError
from gpunep.search.kept import Entry, key_of, packed, unpacked, unproven

# It is given the job, the task, and the pairs that have been found so far.
CellSolver = Callable[[Job, Task, list[Pair]], Report]

# These say something of a cell, and the search goes on after them.
_OF_THE_CELL = (CellFailure, BranchPointFound, NotAnalytic, NotFiniteError, LinearSolveError, CutError)


class Dispatcher:
    """Pairs of a checkpoint that may not be complete give a warm start. Those of version 1 are also `inherited`."""

    def __init__(self, job: Job, solver: CellSolver) -> None:
        self._solver = solver
        self._rough = getattr(solver, "rough", False)
        self._ready: dict[Task, Work] = {}
        self.groups = 1 if job.team is None else job.team.replica.count
        self.inherited: list[Pair] = []
        starts: list[Pair] = []
        for pairs, old in () if job.journal is None else unproven(job.journal, job.request, job.space):
            starts = merged(job.space, starts, pairs)
            self.inherited = merged(job.space, self.inherited, pairs if old else [])
        if starts:
            seeds = Seeds(vectors=[pair.vector for pair in starts], values=values_of(starts), latest=len(starts))
            job = job.asking(seeds=seeds)
        self._job = job

    def is_ready(self, task: Task) -> bool:
        return task in self._ready

    def _key(self, task: Task) -> str:
        return key_of(self._job.request, self._rough, task)

    def _is_kept(self, task: Task) -> bool:
        return self._job.journal is not None and self._key(task) in self._job.journal

    def _solved(self, job: Job, task: Task, found: list[Pair]) -> Report:
        before = Entry.of(job.monitor)
        report = self._solver(job, task, found)
        if self._job.journal is not None and not isinstance(report, Interrupted):
            self._job.journal.put(self._key(task), *packed(report, job.monitor, before), job.space)
        return report

    def prepare(self, tasks: list[Task], found: list[Pair]) -> None:
        """Have the groups solve these tasks side by side. A single one is better left to all ranks."""
        whole = self._job
        tasks = [task for task in tasks if not self._is_kept(task)]
        if whole.team is None or len(tasks) < 2:
            return

        def work(i: int) -> Work:
            job = whole.of_team()
            before = Entry.of(job.monitor)
            try:
                data, vectors = packed(self._solved(job, tasks[i], found), job.monitor, before)
            except _OF_THE_CELL as error:
                return Work(data=error, vectors=[], space=job.space)
            return Work(data=data, vectors=vectors, space=job.space, last=job.monitor.stopped)

        shares = [range(group, len(tasks), self.groups) for group in range(self.groups)]
        for i, done in whole.team.replica.groups.share_out(shares, work, lambda *_: whole.space).items():
            self._ready[tasks[i]] = done
            whole.monitor.stopped |= done.last
            whole.monitor.iterations += 0 if isinstance(done.data, Exception) else done.data["iterations"]

    def _replayed(self, task: Task) -> Report | None:
        """Its pairs are measured at once, in case a callback or an operator has changed where no hash can see it.

        None if rounding on other ranks has moved one of them just beyond `tol`, so that the cell is solved again.
        """
        job = self._job
        key = self._key(task)
        assert job.journal is not None
        count("cells from the checkpoint")
        report = unpacked(job.journal.data(key), job.journal.vectors(key, job.space), job, task)
        if self._rough:
            return report
        pairs = measured_as_given(job.plane, job.request, report.pairs)
        refuted = [pair for pair, stored in zip(pairs, report.pairs, strict=True) if stored.passes and not pair.passes]
        if any(pair.backward_error > 2 * job.request.tol for pair in refuted):
            raise job.journal.refusal("its eigenpairs are not those of this T")
        return None if refuted else replace(report, pairs=pairs)

    def _from_group(self, work: Work, task: Task) -> Report:
        if isinstance(work.data, Exception):
            raise work.data
        report = unpacked(work.data, work.vectors, self._job, task)
        # The group has measured its pairs on its own copy of this T.
        return replace(report, pairs=[replace(pair, measured=(self._job.T, pair.value)) for pair in report.pairs])

    def __call__(self, task: Task, found: list[Pair]) -> Report:
        if (work := self._ready.pop(task, None)) is not None:
            return self._from_group(work, task)
        report = self._replayed(task) if self._is_kept(task) else None
        return report or self._solved(self._job, task, found)
