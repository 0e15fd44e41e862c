"""Build and load the C stand-ins for cuDSS and NCCL, and do their arithmetic and communication."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from tests.device_sim.state import BUILD, STREAM, IllegalAddress, machine

HERE = Path(__file__).parent
ANALYSIS, FACTORIZATION = 3, 4
SOLVE, RELEASE, WAIT, THREADS, DIAGONAL, COUNTS = 1008, 0, -1, -2, -3, -4
ALLOC_FAILED, INVALID_VALUE, NOT_SUPPORTED, EXECUTION_FAILED = 2, 3, 4, 5
PIVOT_EPSILON = 1e-13


def _structure(names):
    return type("Structure", (ctypes.Structure,), {"_fields_": [(name, ctypes.c_int64) for name in names.split()]})


Job = _structure(
    "data phase n nnz first last index_bytes is_complex kind pivoting hybrid "
    "offsets columns values x b host_comm nccl_comm stream pivots width limit ordered single blocks transposed peak "
    "stride"
)
Call = _structure("what comm source target count peer size stream")


class Refused(Exception):
    def __init__(self, status):
        self.status = status


class Cudss:
    def __init__(self):
        self.factors, self.analysed, self.with_blocks = {}, {}, {}

    @staticmethod
    def _everywhere(job, read):
        """What each rank reads from its buffers. If one is refused, all are."""
        try:
            part = read() if job.stream == STREAM and (not job.nccl_comm or job.nccl_comm in nccl.groups) else None
        except IllegalAddress:
            part = None
        parts = [part]
        if job.host_comm:
            from mpi4py import MPI

            # MPICH's handles may be negative, and mpi4py takes them unsigned.
            parts = MPI.Comm.fromhandle(job.host_comm % 2**64).allgather(part)
        if any(part is None for part in parts):
            raise Refused(EXECUTION_FAILED)
        return parts

    def _matrix(self, job, dtype, rows):
        def read():
            offsets = machine.memory(job.offsets, f"i{job.index_bytes}", rows + 1)
            count = int(offsets[-1])
            if offsets[0] or (np.diff(offsets) < 0).any():
                return None
            numbers = job.first + np.repeat(np.arange(rows), np.diff(offsets))
            return (
                machine.memory(job.values, dtype, count),
                numbers,
                machine.memory(job.columns, offsets.dtype, count),
            )

        values, numbers, columns = map(np.concatenate, zip(*self._everywhere(job, read), strict=True))
        if len(values) != job.nnz or not 0 <= columns.min() <= columns.max() < job.n or numbers.max() >= job.n:
            raise Refused(INVALID_VALUE)
        matrix = scipy.sparse.csc_array((values, (numbers, columns)), (job.n, job.n))  # overlapping rows add up
        if job.kind:  # a symmetric factorization reads one triangle
            lower = scipy.sparse.tril(matrix, -1)
            matrix = scipy.sparse.tril(matrix) + (lower.T if job.kind == 1 else lower.conj().T)
        return matrix, (numbers.tobytes(), columns.tobytes())

    @staticmethod
    def _factorize(job, matrix):
        """Without matching or 2 × 2 pivots they stay on the diagonal, and tiny ones are replaced in silence."""
        options = (
            {}
            if job.pivoting or job.blocks
            else {"diag_pivot_thresh": 0, "permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        )
        tiny = (np.abs(matrix.diagonal()) < PIVOT_EPSILON) & (not (job.pivoting or job.blocks))
        for replaced in (tiny, np.ones(job.n, bool)):
            try:
                factors = scipy.sparse.linalg.splu(
                    (matrix + scipy.sparse.diags_array(PIVOT_EPSILON * replaced)).astype(matrix.dtype).tocsc(),
                    **options,
                )
            except RuntimeError:
                continue
            job.pivots = int(replaced.sum())
            return factors
        raise Refused(EXECUTION_FAILED)

    def __call__(self, job):
        if job.phase == WAIT:
            return machine.synchronize()
        if job.phase == THREADS:
            if not machine.has_libgomp:
                raise Refused(INVALID_VALUE)
            return None
        if job.phase == RELEASE:
            self.analysed.pop(job.data, None)
            self.with_blocks.pop(job.data, None)
            return self.factors.pop(job.data, None)
        if job.phase == COUNTS:
            below = np.diff(self.factors[job.data].L.indptr).astype(float)
            own = 2 * below.sum(), 2 * (below**2).sum()
            ctypes.c_int64.from_address(job.x).value = int((machine.factor_counts or own)[job.kind])
            return None
        if job.phase == DIAGONAL:
            diagonal = self.factors[job.data].U.diagonal().tobytes()
            if job.data in self.with_blocks:  # the other entries of the 2 × 2 pivots are left out
                matrix, hermitian = self.with_blocks[job.data]
                diagonal = scipy.linalg.ldl(matrix.toarray(), hermitian=hermitian)[1].diagonal().tobytes()
            assert len(diagonal) == job.n
            return ctypes.memmove(job.x, diagonal, job.n)
        if machine.refuse and (status := machine.refuse(job)):
            raise Refused(status)
        machine.launch()
        machine.counts["cudss multi-node" if job.host_comm else "cudss"] += 1
        dtype = np.dtype("dDfF"[job.is_complex + 2 * job.single])
        rows = max(0, job.last - job.first + 1)
        if job.phase == ANALYSIS:
            job.peak = machine.factor_bytes // (1 + job.single)
            machine.counts["cudss analyses"] += 1
            machine.counts["cudss orderings"] += not job.ordered
            self.analysed[job.data] = self._matrix(job, dtype, rows)[1]
        elif job.phase == FACTORIZATION:
            machine.counts["cudss factorizations"] += 1
            matrix, pattern = self._matrix(job, dtype, rows)
            if pattern != self.analysed[job.data] or not (machine.factors_fit or job.hybrid):
                raise Refused(ALLOC_FAILED if pattern == self.analysed[job.data] else INVALID_VALUE)
            self.factors[job.data] = self._factorize(job, matrix)
            if job.blocks:
                self.with_blocks[job.data] = matrix, job.kind == 2
        else:
            assert job.phase == SOLVE
            # A rank's rows come first in each column.
            stride = {"as told": job.stride, "local": rows, "global": job.n}[machine.block_stride]

            def columns(address):
                flat = machine.memory(address, dtype, (job.width - 1) * stride + rows)
                return [flat[j * stride :][:rows] for j in range(job.width)]

            b = np.zeros((job.width, job.n + 1), dtype)
            for first, part in self._everywhere(job, lambda: (job.first, np.array(columns(job.b)))):
                b[:, first : first + part.shape[1]] += part
            x = self.factors[job.data].solve(b[:, :-1].T, "T" if job.transposed else "N").T
            for own, column in zip(columns(job.x), x, strict=True):
                own[:] = (machine.corrupt(job, column) if machine.corrupt else column)[job.first : job.first + rows]


class Nccl:
    """Its communicators are found from the MPI communicator on which the identifier was last broadcast."""

    def __init__(self):
        self.groups, self.pending, self.bootstrap = {}, [], None

    def __call__(self, call):
        from mpi4py import MPI

        what = ("init", "destroy", "all reduce", "send", "receive", "flush")[call.what]
        if what == "init":
            comm = self.bootstrap.Dup()
            identifiers, devices = zip(
                *comm.allgather((ctypes.string_at(call.source, call.count), machine.current_device)),
                strict=True,
            )
            if (
                (comm.rank, comm.size) != (call.peer, call.size)
                or not all(comm.allgather(machine.nccl_starts))
                or len(set(identifiers)) > 1
                or len(set(devices)) < comm.size
            ):
                raise Refused(5)  # ncclInvalidUsage
            self.groups[call.comm] = comm
        elif what == "flush":
            machine.launch()
            pending, self.pending = self.pending, []
            MPI.Request.Waitall([post(buffer, peer) for post, buffer, peer in pending])
        elif call.stream != STREAM:
            raise Refused(4)  # ncclInvalidArgument
        elif what == "all reduce":
            machine.launch()
            machine.counts["nccl reductions"] += 1
            total = machine.memory(call.source, float, call.count).copy()
            self.groups[call.comm].Allreduce(MPI.IN_PLACE, total)
            machine.memory(call.target, float, call.count)[:] = total
        else:
            comm = self.groups[call.comm]
            self.pending.append(
                (
                    comm.Isend if what == "send" else comm.Irecv,
                    machine.memory(call.source, float, call.count),
                    call.peer,
                )
            )


cudss, nccl = Cudss(), Nccl()
loaded = {}


def _build(name, real_library):
    real = Path(real_library)
    source = HERE / f"{name}.c"
    digest = hashlib.sha256(source.read_bytes() + bytes(real)).hexdigest()[:16]
    BUILD.mkdir(parents=True, exist_ok=True)
    target = BUILD / f"lib{name}_stand_in_{digest}.so"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
            includes = [
                HERE / "include",
                real.parents[1] / "include",
                *real.parents[2].glob("cuda_runtime/include"),
            ]
            command = [
                "cc",
                "-shared",
                "-fPIC",
                "-Wall",
                "-Werror",
                *(f"-I{path}" for path in includes),
                source,
                real,
                "-ldl",
            ]
            subprocess.run([*command, f"-Wl,-rpath,{real.parent}", "-o", f"{scratch}/library.so"], check=True)
            os.replace(f"{scratch}/library.so", target)
    return target


def load():
    """Before the bindings' first call, so that these symbols win and all others resolve to the real libraries."""
    import nvidia

    for name, structure, handler, failure in (
        ("cudss", Job, cudss, EXECUTION_FAILED),
        ("nccl", Call, nccl, 1),
    ):

        def run(pointer, handler=handler, failure=failure):
            try:
                handler(pointer.contents)
            except Refused as refusal:
                return refusal.status
            except Exception as error:  # an exception cannot cross the C frames
                print(f"simulated device: {error!r}")
                return failure
            return 0

        real = next(path for folder in nvidia.__path__ for path in Path(folder).glob(f"*/lib/lib{name}.so.*"))
        library = ctypes.CDLL(str(_build(name, real)), ctypes.RTLD_GLOBAL)
        callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(structure))(machine.timed(run))
        library.sim_set_runner(callback)
        loaded[name] = library, callback


def live_cudss_handles():
    return ctypes.c_int.in_dll(loaded["cudss"][0], "sim_live_handles").value
