"""Chooses the provider that a study's `[cluster]` table asks for."""

from pathlib import Path

from mpp_dist.cluster.dask_backend.contact import Client, contact_of_client, contact_of_study
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.cluster import BatchCluster
from mpp_dist.cluster.providers.local import LocalCluster
from mpp_dist.cluster.providers.local_slots import local_remark, local_slots
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS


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
