"""This machine's cores as Dask counts them, within the limits of its cgroup and CPU affinity."""

from dask.system import CPU_COUNT


def default_slots(cores_per_simulation: int = 1) -> int:
    return max(1, int(CPU_COUNT) // cores_per_simulation)
