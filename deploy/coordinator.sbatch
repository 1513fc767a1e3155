#!/bin/bash
# Runs a study's coordinator as a Slurm job that requeues itself before its wall time ends.
#   sbatch deploy/coordinator.sbatch STUDY [options of `mpp run`]
# `mpp` must be on the PATH. Give sbatch the queue and account, or add them here.
#SBATCH --job-name=mpp-coordinator
#SBATCH --time=24:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=2G
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120

requeue() {
    # SIGTERM would stop the run in order, and cancel its worker jobs. After SIGKILL they finish their
    # simulations, and the next coordinator takes them over. The journal is safe either way.
    kill -KILL "$coordinator"
    scontrol requeue "$SLURM_JOB_ID"
}

mpp run "$@" &
coordinator=$!
trap requeue USR1
# scancel may signal only this shell. The job must last until the coordinator has cancelled its worker jobs.
trap 'kill -TERM "$coordinator" 2>/dev/null; wait "$coordinator"; exit' TERM
wait "$coordinator"
