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
from mpp_dist.study.cluster import BATCH_KINDS
from mpp_dist.study.stages import slot_cores


def choose_provider(study: Study, directory: Path, client: Client | None = None) -> Provider:
    """Return the provider unstarted, so that a wrong setting is refused before the directory is touched."""
    settings = study.cluster
    if client is not None:
        return Provider(*contact_of_client(client))
    if settings.kind == "local":
        cores, shapes = (
            slot_cores(study.pipeline, settings),
            [stage.shape for stage in study.pipeline.values()],
        )
        return LocalCluster(
            local_slots(study),
            cores,
            widest=max(shape[0] for shape in shapes) // cores,
            with_gpus=any(shape[2] for shape in shapes),
            remark=local_remark(study),
        )
    if settings.kind in BATCH_KINDS:
        return BatchCluster(study, directory)
    return Provider(*contact_of_study(study))


def local_slots(study: Study) -> int:
    """Return how many slots the study has on this machine. Unlike cores, GPUs are never overbooked."""
    cores, stages = slot_cores(study.pipeline, study.cluster), study.pipeline.values()
    slots = study.most_slots or max(default_slots(cores), *(stage.shape[0] // cores for stage in stages))
    largest = max(stages, key=lambda stage: stage.shape[2])
    if not (each := largest.shape[2]):
        return slots
    found = len(VisibleGpus(os.environ).ids)
    if found < each:
        key = f"{largest.table}.gpus" if study.stages else "cluster.gpus_per_simulation"
        raise StudyError(
            f"{key}: a simulation needs {each}, and this machine has "
            f"{found or 'none'}; if it has more, name them in CUDA_VISIBLE_DEVICES"
        )
    return slots if study.stages else min(slots, found // each)


def local_remark(study: Study) -> str | None:
    """Return what the user should know if this machine is smaller than the study expects."""
    if (asked := max(stage.shape[0] for stage in study.pipeline.values())) > (cores := default_slots()):
        return f"a simulation asks for {asked} cores and this machine has {cores}, so it will be slow here"
    if study.most_slots and (slots := local_slots(study)) < study.most_slots:
        return f"this machine has GPUs for only {slots} of the {study.most_slots} slots"
    return None
