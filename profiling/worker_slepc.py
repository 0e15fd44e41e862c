"""One case with SLEPc, timed from NEPCreate to the end of NEPSolve. It runs in the Python of that build."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
import slepc4py
from worker_common import local_rows, read_job, report

slepc4py.init(sys.argv[:1])
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402


def rational(numerator: Any, denominator: Any = None) -> Any:
    function = SLEPc.FN().create()
    function.setType("rational")
    function.setRationalNumerator(numerator)
    if denominator is not None:
        function.setRationalDenominator(denominator)
    return function


def named(kind: str, inner: complex = 1, outer: complex = 1) -> Any:
    function = SLEPc.FN().create()
    function.setType(kind)
    function.setScale(inner, outer)
    return function


def combined(operation: str, first: Any, second: Any) -> Any:
    function = SLEPc.FN().create()
    function.setType("combine")
    function.setCombineChildren(getattr(SLEPc.FN.CombineType, operation), first, second)
    return function


def functions(case: dict[str, Any]) -> list[Any]:
    linear = [rational([1]), rational([-1, 0])]
    if case["family"] == "delay":
        return [*linear, named("exp", -0.001)]
    if case["family"] == "loaded_string":
        return [*linear, rational([1, 0], [1, -1])]
    if case["family"] == "gun":
        shifted = combined("COMPOSE", rational([1, -(108.8774**2)]), named("sqrt", 1, 1j))
        return [*linear, named("sqrt", 1, 1j), shifted]
    gold = rational([-1, 0, 0])
    for strength, resonance, damping in case["oscillators"]:
        numerator, denominator = [-strength * case["plasma"] ** 2, 0, 0], [-1, -1j * damping, resonance**2]
        kept = 3 if resonance else 2  # SLEPc refuses a pole at zero, so the Drude term's is cancelled
        gold = combined("ADD", gold, rational(numerator[:kept], denominator[:kept]))
    return [rational([1]), rational([-1, 0, 0]), gold]


def configure(nep: Any, case: dict[str, Any], job: dict[str, Any]) -> None:
    method, options = job["method"], PETSc.Options()
    prefix = f"nep_{method}_"
    factorization, package = job["solver"].split()
    options[prefix + "ksp_type"], options[prefix + "pc_type"] = "preonly", factorization
    options[prefix + "pc_factor_mat_solver_type"] = package
    options["mat_mumps_icntl_14"] = 100
    if case["family"] == "delay":
        options["nep_nleigs_interpolation_tol"] = 1e-13
    nep.setType(method)
    nep.setTolerances(case["tol"])
    if method == "ciss":  # which is not told the count, and needs an ellipse round the interval
        low, high = case["region"]["interval"]
        nep.getRG().setType("ellipse")
        nep.getRG().setEllipseParameters((low + high) / 2, (high - low) / 2, 0.1)
        nep.setFromOptions()
        return
    nep.setDimensions(case["nev"])
    nep.setTarget(complex(*case["target"]) if case["target"][1] else case["target"][0])
    nep.setWhichEigenpairs(SLEPc.NEP.Which.TARGET_MAGNITUDE)
    if case["family"] in ("loaded_string", "dimer"):
        nep.setProblemType(SLEPc.NEP.ProblemType.RATIONAL)
    if method == "nleigs":
        region = nep.getRG()
        ((kind, shape),) = case["region"].items()
        region.setType("polygon" if kind == "polygon" else "interval")
        if kind == "polygon":
            region.setPolygonVertices([complex(*vertex) for vertex in shape])
        else:
            region.setIntervalEndpoints(*[*shape, 0, 0][:4])
    nep.setFromOptions()


def main() -> None:
    folder, case, job = read_job()
    comm, matrices = PETSc.COMM_WORLD, []
    for term in range(len(case["functions"])):
        data, indices, indptr, n = local_rows(folder, term, comm.rank, comm.size)
        csr = (indptr.astype(PETSc.IntType), indices.astype(PETSc.IntType), data.astype(PETSc.ScalarType))
        matrices.append(PETSc.Mat().createAIJ(((len(indptr) - 1, n),) * 2, csr=csr))
        matrices[-1].setOption(PETSc.Mat.Option.SYMMETRIC, case["symmetric"])
    del data, indices, indptr, csr
    structure = PETSc.Mat.Structure
    seconds = []
    for _ in range(job["repeats"]):
        comm.barrier()
        start = time.perf_counter()
        nep = SLEPc.NEP().create()
        nep.setSplitOperator(
            matrices, functions(case), structure.DIFFERENT if case["family"] == "gun" else structure.SUBSET
        )
        configure(nep, case, job)
        nep.solve()
        seconds.append(time.perf_counter() - start)
        eigenvalues = np.array([nep.getEigenpair(i) for i in range(nep.getConverged())])
        nep.destroy()
    if comm.rank == 0:
        major, minor, _ = SLEPc.Sys.getVersion()
        report(seconds, eigenvalues, name=f"{major}.{minor}, {job['solver']}")


if __name__ == "__main__":
    main()
