"""Who serves a cell: the checkpoint, a group of ranks, or all ranks together."""

from __future__ import annotations

from dataclasses import replace

from gpunep.approximation.interpolant import Unserved
from gpunep.backends.meter import count
from gpunep.certify.residuals import with_residuals
from gpunep.distributed.groups import Work
from gpunep.errors import CutError, NotFiniteError, SingularMatrixError
from gpunep.job.job import Job
from gpunep.job.pairs import Pair, key_of_last
from gpunep.search.kept import Entry, key_of, packed, unpacked
from gpunep.search.tasks import Report, Server, Task

# These say something of a cell, and the search goes on after them.
_OF_THE_CELL = (Unserved, NotFiniteError, SingularMatrixError, CutError)


class Dispatcher:
    def __init__(self, job: Job, serve: Server) -> None:
        self.job, self._serve = job, serve
        self.groups = 1 if job.team is None else job.team.replica.count
        self._ready: dict[Task, Work] = {}

    def is_ready(self, task: Task) -> bool:
        return task in self._ready

    def _is_kept(self, task: Task) -> bool:
        return self.job.journal is not None and key_of(self.job, self._serve, task) in self.job.journal

    def _served(self, job: Job, task: Task, found: list[Pair], bound: float) -> Report:
        before, journal = Entry.of(job.log), self.job.journal
        report = self._serve(job, task, found, bound)
        if journal is not None and not report.interrupted:
            journal.put(key_of(job, self._serve, task), *packed(report, job.log, before), job.space)
        return report

    def prepare(self, tasks: list[Task], found: list[Pair]) -> None:
        """Have the groups serve these tasks side by side. A single one is better left to all ranks."""
        tasks = [task for task in tasks if not self._is_kept(task)]
        if self.job.team is None or len(tasks) < 2:
            return
        bound = key_of_last(self.job.request, found)[0]

        def work(i: int) -> Work:
            job = self.job.of_team()
            before = Entry.of(job.log)
            try:
                data, vectors = packed(self._served(job, tasks[i], found, bound), job.log, before)
            except _OF_THE_CELL as error:
                return Work(data=error, vectors=[], space=job.space)
            return Work(data=data, vectors=vectors, space=job.space, last=job.log.stopped)

        shares = [range(group, len(tasks), self.groups) for group in range(self.groups)]
        for i, done in self.job.team.replica.groups.share_out(shares, work, lambda *_: self.job.space).items():
            self._ready[tasks[i]] = done
            self.job.log.stopped |= done.last
            self.job.log.iterations += 0 if isinstance(done.data, Exception) else done.data["iterations"]

    def _replayed(self, task: Task) -> Report:
        """Its pairs are measured again, in case the checkpoint's fingerprint has missed a change of T."""
        job, journal, key = self.job, self.job.journal, key_of(self.job, self._serve, task)
        assert journal is not None
        count("cells from the checkpoint")
        report = unpacked(journal.data(key), journal.vectors(key, job.space), job.log)
        passed = with_residuals(replace(job, radius=task.cell.radius), [pair for pair in report.pairs if pair.passes])
        if any(pair.backward_error > 2 * job.request.tol for pair in passed):
            raise journal.refusal("its eigenpairs are not those of this T")
        return report

    def __call__(self, task: Task, found: list[Pair]) -> Report:
        if (work := self._ready.pop(task, None)) is not None:
            if isinstance(work.data, Exception):
                raise work.data
            return unpacked(work.data, work.vectors, self.job.log)
        if self._is_kept(task):
            return self._replayed(task)
        return self._served(self.job, task, found, key_of_last(self.job.request, found)[0])
