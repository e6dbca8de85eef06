#!/bin/bash
# One Slurm job. The arguments go to mlehl:
#     sbatch slurm-single.sh learn DATA --beta 3 --out RUN
#     sbatch slurm-single.sh resume RUN
# Two minutes before the time limit, the ranks get SIGUSR1, save the run and exit with code 75.

# ---- Your site ----
#SBATCH --job-name=mlehl
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
##SBATCH --account=ACCOUNT
##SBATCH --partition=PARTITION
# module load MPI
# source "$HOME/mlehl-venv/bin/activate"
# export SLURM_MPI_TYPE=pmi2 # if the default does not suit your MPI; see `srun --mpi=list`
# -------------------

set -euo pipefail
: "${1:?usage: sbatch slurm-single.sh MLEHL-ARGUMENT...}"

# Without --kill-on-bad-exit, a rank that dies leaves the others waiting until the time limit.
srun --kill-on-bad-exit mlehl "$@"
