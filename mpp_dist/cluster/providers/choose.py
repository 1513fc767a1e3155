"""Chooses the provider that a study's `[cluster]` table asks for."""

import os
from pathlib import Path

from mpp_dist.cluster.dask_backend.contact import Client, contact_of_client, contact_of_study
from mpp_dist.cluster.dask_backend.site import default_slots
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.cluster import BatchCluster
from mpp_dist.cluster.providers.local import LocalCluster
from mpp_dist.cluster.resources.environment import VisibleGpus
from mpp_dist.errors import StudyError
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS, ClusterSettings


def choose_provider(study: Study, directory: Path, client: Client | None = None) -> Provider:
    """Return the provider unstarted, so that a wrong setting is refused before the directory is touched."""
    settings = study.cluster
    if client is not None:
        return Provider(*contact_of_client(client))
    if settings.kind == "local":
        with_gpus = settings.gpus_per_simulation > 0
        return LocalCluster(
            local_slots(settings),
            settings.cores_per_simulation,
            with_gpus=with_gpus,
            remark=local_remark(settings),
        )
    if settings.kind in BATCH_KINDS:
        return BatchCluster(study, directory)
    return Provider(*contact_of_study(study))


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
