#!/bin/bash
# A run without a scheduler. The arguments go to mlehl:
#     RANKS=8 ./mpirun.sh learn DATA --beta 3 --out RUN
#     RANKS=8 ./mpirun.sh resume RUN
# Ctrl-C or `kill` saves the run and gives exit code 75, under MPICH, Open MPI and Intel MPI.

# ---- Your site ----
# module load MPI
# source "$HOME/mlehl-venv/bin/activate"
# Not mpirun: Intel's is a shell script, which dies of SIGUSR1 and leaves the ranks running.
launch=(mpiexec -n "${RANKS:-2}") # for several machines, add your launcher's host file here
# -------------------

set -u
: "${1:?usage: [RANKS=N] mpirun.sh MLEHL-ARGUMENT...}"

# Open MPI answers SIGINT and SIGTERM by killing the ranks, but it passes SIGUSR1 on. So the
# launcher gets its own process group, out of Ctrl-C's reach, and hears only SIGUSR1.
set -m
"${launch[@]}" mlehl "$@" </dev/null &
launcher=$!
set +m
trap 'signalled=true; kill -USR1 "$launcher" 2>/dev/null' HUP INT TERM USR1

signalled=true
while "$signalled"; do # a signal ends `wait` early
    signalled=false
    wait "$launcher"
    code=$?
done
exit "$code"
