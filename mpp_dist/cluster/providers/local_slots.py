"""How many slots a study has on this machine."""

import os

from mpp_dist.cluster.dask_backend.site import default_slots
from mpp_dist.cluster.resources.environment import VisibleGpus
from mpp_dist.errors import StudyError
from mpp_dist.study.cluster import ClusterSettings


def local_slots(settings: ClusterSettings) -> int:
    """Return how many simulations run at once on this machine. Unlike cores, GPUs are never overbooked."""
    slots, each = settings.slots or default_slots(settings.cores_per_simulation), settings.gpus_per_simulation
    if not each:
        return slots
    found = len(VisibleGpus(os.environ).ids)
    if found < each:
        raise StudyError(
            f"cluster.gpus_per_simulation: a simulation needs {each}, and this machine has "
            f"{found or 'none'}; if it has more, name them in CUDA_VISIBLE_DEVICES"
        )
    return min(slots, found // each)


def local_remark(settings: ClusterSettings) -> str | None:
    """Return what the user should know if this machine is smaller than the study expects."""
    if settings.cores_per_simulation > (cores := default_slots()):
        asked = settings.cores_per_simulation
        return f"a simulation asks for {asked} cores and this machine has {cores}, so it will be slow here"
    if settings.slots and (slots := local_slots(settings)) < settings.slots:
        return f"this machine has GPUs for only {slots} of the {settings.slots} slots"
    return None
