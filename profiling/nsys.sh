#!/usr/bin/env bash
# Profile one rank with Nsight Systems; under a launcher each rank writes a report of its own.
#   mpiexec -n 4 profiling/nsys.sh python my_problem.py
# REPORT sets the reports' path and stem, and NSYS_OPTIONS adds options.
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: [mpiexec -n N] $0 COMMAND..." >&2; exit 2; }
command -v nsys >/dev/null || { echo "$0: nsys (Nsight Systems) is not on the PATH" >&2; exit 1; }
rank=${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-${PMIX_RANK:-${SLURM_PROCID:-0}}}}
exec nsys profile --trace=cuda,nvtx,mpi --force-overwrite=true --output="${REPORT:-gpunep}_rank${rank}" ${NSYS_OPTIONS:-} "$@"
