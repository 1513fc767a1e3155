#!/usr/bin/env bash
# This is $MPP_MPIRUN: it starts its arguments as $MPP_CORES ranks on the slot's cores and hosts.
# The launcher is chosen here, at the last moment, since the study's command may load another MPI first.

# The cores go to ranks, so each has one thread, unless the study has set another number.
for name in OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS NUMEXPR_NUM_THREADS VECLIB_MAXIMUM_THREADS; do
    if [ "${!name}" = "$MPP_CORES" ]; then export "$name=1"; fi
done

# Open MPI counts cores where we count hardware threads, and sees one slot in a job of one task.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

IFS=, read -ra hosts <<<"$MPP_HOSTS"
# It is empty if the slot has no GPU on this host, and would then hide those on the slot's own hosts.
if [ "${#hosts[@]}" != 1 ] && [ -z "$HIP_VISIBLE_DEVICES" ]; then unset HIP_VISIBLE_DEVICES; fi
# The study may name the program, and give flags that go after ours.
eval "words=($MPP_LAUNCHER_WORDS)"
mpirun=$(command -v mpirun || command -v mpiexec)
if [ "$MPP_LAUNCHER" = mpirun ] && [ "${words[0]:-mpirun}" != mpirun ]; then mpirun=${words[0]}; fi

# Confines a process, and so its children, to the slot's cores, if the worker knows which those are.
pin() {
    if [ -n "$MPP_CPUS" ]; then taskset -pc "$MPP_CPUS" "$1" >/dev/null 2>&1; fi
}

mpi_family() {
    case $("$mpirun" --version 2>&1) in
    *"Open MPI"* | *OpenRTE* | *open-mpi* | *"Spectrum MPI"*) echo openmpi ;;
    *HYDRA* | *"Intel(R) MPI"*) echo hydra ;;
    esac
}

with_srun() {
    local flags=(--nodes="${#hosts[@]}" --ntasks="$MPP_CORES" --kill-on-bad-exit --export=ALL)
    # With no PMI, or the wrong one, ranks fail to start or each believes that it is alone.
    if [ -z "$SLURM_MPI_TYPE" ] && scontrol show config | grep -Eq '^MpiDefault += (none|\(null\))'; then
        if [ "$(mpi_family)" != hydra ] && srun --mpi=list 2>&1 | grep -q pmix; then
            flags+=(--mpi=pmix)
        else
            flags+=(--mpi=pmi2)
        fi
    fi
    # A step would ask for the job's --gpus-per-task for each rank. That is kept only for a slot that has
    # nodes of its own, with enough GPUs. Otherwise the ranks share those of their node.
    if [[ gpu:$SLURM_GPUS_PER_TASK,$SLURM_TRES_PER_TASK =~ gpu(:[^,=]*)?[:=]([0-9]+)(,|$) ]]; then
        local wanted=$((BASH_REMATCH[2] * MPP_CORES / ${#hosts[@]}))
        if [ -n "$SLURM_GPUS_ON_NODE" ] && ((${#hosts[@]} == 1 || wanted > SLURM_GPUS_ON_NODE)); then
            flags+=(--gres="gpu:$SLURM_GPUS_ON_NODE")
            unset SLURM_GPUS_PER_TASK SLURM_TRES_BIND SLURM_GPU_BIND
        fi
    fi
    unset SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK SLURM_TRES_PER_TASK SLURM_NTASKS_PER_NODE
    if [ "${#hosts[@]}" = 1 ]; then
        # Other slots may be on this host, and Slurm would give all of them the same cores and GPUs.
        export MPP_TASK_PROLOG=1
        for name in CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES; do export "MPP_$name=${!name}"; done
        flags+=(--nodelist="$MPP_HOSTS" --cpu-bind=none --task-prolog="$0")
    else
        export SLURM_HOSTFILE=$MPP_HOSTFILE
        flags=("${flags[@]:1}" --distribution=arbitrary)
    fi
    exec "${words[0]:-srun}" "${flags[@]}" "$@"
}

with_mpirun() {
    if [ -z "$mpirun" ]; then
        echo "error: \$MPP_MPIRUN found no mpirun on the PATH; load an MPI, or set launcher under [cluster]" >&2
        exit 127
    fi
    case $(mpi_family),${#hosts[@]} in
    openmpi,1) exec "$mpirun" -np "$MPP_CORES" --host "localhost:$MPP_CORES" "$@" ;;
    openmpi,*) exec "$mpirun" -np "$MPP_CORES" --host "$(paste -sd, "$MPP_HOSTFILE")" "$@" ;;
    hydra,1)
        export I_MPI_PIN=${I_MPI_PIN:-off} HYDRA_LAUNCHER=fork I_MPI_HYDRA_BOOTSTRAP=fork
        exec "$mpirun" -n "$MPP_CORES" -hosts localhost "$@"
        ;;
    hydra,*)
        # Hydra would put this host's GPUs in place of those that Slurm names on each of the others.
        if [ -n "$SLURM_JOB_ID" ]; then unset CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES; fi
        exec "$mpirun" -n "$MPP_CORES" -machinefile "$MPP_HOSTFILE" "$@"
        ;;
    *,1) exec "$mpirun" -n "$MPP_CORES" "$@" ;;
    *) exec "$mpirun" -n "$MPP_CORES" -machinefile "$MPP_HOSTFILE" "$@" ;;
    esac
}

if [ $# = 0 ] && [ -n "$MPP_TASK_PROLOG" ]; then
    # Slurm runs this before each rank, and applies the lines that it prints.
    for name in CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES; do
        saved=MPP_$name
        if [ -n "${!saved}" ]; then echo "export $name=${!saved}"; fi
    done
    pin "$SLURM_TASK_PID"
    exit 0
fi

pin $$
case $MPP_LAUNCHER in
srun) with_srun "${words[@]:1}" "$@" ;;
mpirun) with_mpirun "${words[@]:1}" "$@" ;;
"") if [ -z "$mpirun" ] && [ -n "$SLURM_OVERLAP" ]; then with_srun "$@"; else with_mpirun "$@"; fi ;;
*) eval "$MPP_LAUNCHER"' "$@"' ;;
esac
