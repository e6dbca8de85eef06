#!/bin/bash
# Strong or weak scaling on 1, 2, 4, ... ranks, up to all the job's tasks:
#     sbatch slurm-scaling.sh strong SITES FOLDER [options of `mlehl learn`]
#     sbatch slurm-scaling.sh weak SITES-PER-RANK FOLDER [options of `mlehl learn`]
# FOLDER must be new. It gets the data, the runs, the table scaling.csv and its plots.
# If Slurm requeues the job, it keeps the finished runs and repeats the broken one.

# ---- Your site ----
#SBATCH --job-name=mlehl-scaling
#SBATCH --ntasks=64
#SBATCH --time=02:00:00
#SBATCH --exclusive
#SBATCH --open-mode=append
##SBATCH --account=ACCOUNT
##SBATCH --partition=PARTITION
# module load MPI
# source "$HOME/mlehl-venv/bin/activate"
# export SLURM_MPI_TYPE=pmi2 # if the default does not suit your MPI; see `srun --mpi=list`
# -------------------

set -euo pipefail
if [[ $# -lt 3 || ! "$1" =~ ^(strong|weak)$ || ! "$2" =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: sbatch slurm-scaling.sh strong|weak SITES FOLDER [OPTION...]" >&2
    exit 2
fi
kind="$1" size="$2" folder="$3"
shift 3

# A job can be requeued before it ever ran, so a mark tells its own folder from an older one.
mark="$folder/.slurm-job"
if [[ "${SLURM_RESTART_COUNT:-0}" == 0 || ! -f "$mark" || "$(<"$mark")" != "${SLURM_JOB_ID-}" ]]; then
    mkdir -- "$folder" || exit 2
    echo "${SLURM_JOB_ID-}" >"$mark"
fi

counts=() runs=()
for ((ranks = 1; ranks < SLURM_NTASKS; ranks *= 2)); do
    counts+=("$ranks")
done
for ranks in "${counts[@]}" "$SLURM_NTASKS"; do
    sites="$size"
    [[ "$kind" == strong ]] || sites=$((size * ranks))
    nodes=$(((ranks * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
    launch=(srun --kill-on-bad-exit --nodes="$nodes" --ntasks="$ranks" mlehl)
    data="$folder/sites-$sites" run="$folder/ranks-$ranks"
    if [[ ! -f "$data/measurements.csv" || ! -f "$data/truth.csv" ]]; then
        rm -rf -- "$data"
        "${launch[@]}" simulate --model solvable --sites "$sites" --beta 1 --out "$data"
    fi
    if ! grep -qs '"status": "converged"' -- "$run/summary.json"; then
        rm -rf -- "$run" # resumed, its time would count two starts and miss the lost work
        "${launch[@]}" learn "$data/measurements.csv" --beta 1 --out "$run" "$@"
    fi
    runs+=("$run")
    # After every run, so that a job which runs out of time still leaves a table.
    table="$(mlehl scaling --out "$folder" -- "${runs[@]}")"
done
echo "$table"
