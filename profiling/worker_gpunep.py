"""One case with gpunep, timed from SplitProblem(...) to the result."""

from __future__ import annotations

import time
from typing import Any

import scipy.sparse
from worker_common import local_rows, read_job, report

import gpunep
from gpunep.backends import Communicator


def main() -> None:
    folder, case, job = read_job()
    comm = Communicator.of(None)
    ((kind, shape),) = case["region"].items()
    region = gpunep.Polygon(shape) if kind == "polygon" else getattr(gpunep, kind.title())(*shape)
    settings = {"nev": case["nev"], "tol": case["tol"], "target": complex(*case["target"]), "region": region}
    settings = {"tol": case["tol"], "region": region} if case["whole"] else settings | {"verify": job["verify"]}
    runs: list[tuple[float, Any]] = []
    for _ in range(job["repeats"]):
        blocks = []
        for term in range(len(case["functions"])):
            *arrays, n = local_rows(folder, term, comm.rank, comm.size)
            blocks.append(scipy.sparse.csr_array(tuple(arrays), shape=(len(arrays[2]) - 1, n)))
        del arrays
        comm.allgather(None)
        start = time.perf_counter()
        matrices = [gpunep.DistributedMatrix.from_local_rows(blocks.pop(0)) for _ in case["functions"]]
        problem = gpunep.SplitProblem(zip(matrices, case["functions"], strict=True), backend=job["backend"])
        del matrices
        result = gpunep.solve(problem, method=job["method"], progress=False, **settings)
        runs.append((comm.max(time.perf_counter() - start), result.stats))
        eigenvalues, backward = result.eigenvalues, result.backward_errors.max()
        del problem, result
    seconds, stats = min(runs, key=lambda run: run[0])
    floor = sum(stats.times.get(phase, 0) for phase in ("analyse", "factorize", "solve"))
    if comm.rank == 0:
        report(
            [seconds],
            eigenvalues,
            floor=floor,
            solver=stats.linear_solver,
            solves=stats.linear_solves,
            factorizations=stats.factorizations,
            times=stats.times,
            backward=backward,
        )


if __name__ == "__main__":
    main()
