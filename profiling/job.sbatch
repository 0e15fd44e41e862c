#!/usr/bin/env bash
# One rank a GPU, checked and then profiled. Adapt the counts, and submit from the checkout:
#   sbatch profiling/job.sbatch python my_problem.py
#SBATCH --job-name=gpunep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00
set -euo pipefail

# Every rank sees all GPUs of its node, which NCCL needs for direct transfers, and takes its local rank's.
export GPUNEP_BACKEND=cuda OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1} REPORT=gpunep_${SLURM_JOB_ID}
[ $# -gt 0 ] || set -- gpunep solve --gallery delay --dim 3 --size 100
srun --mpi=pmix gpunep doctor
srun --mpi=pmix "${SLURM_SUBMIT_DIR}/profiling/nsys.sh" "$@"
