"""Decides which sizes of job a study's stages need, and how many of each the limits allow. It does no I/O."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mpp_dist.cluster.resources.allocation import SlotShape
from mpp_dist.errors import StudyError
from mpp_dist.problem.declared import listed, suggest
from mpp_dist.study import Study
from mpp_dist.study.cluster import ClusterSettings, StageJobs

_SIZE_OPTIONS = {
    "slurm": r"(?<!\S)(-[NncG]|--(nodes|ntasks|cpus-per|gpus)|--gres[= ]\S*gpu)",
    "pbs": r"\b(select|nodes|ncpus|ngpus)=",
    "sge": r"(?<!\S)-pe\b|\bgpu=",
    "lsf": r"(?<!\S)-(n|nnodes|gpu)\b|span\[",
}
"""The options that set a job's nodes, cores or GPUs."""


@dataclass(frozen=True)
class JobPool:
    """A study's jobs of one size, and the stages that run in them.

    Attributes:
        name: the first of its stages, or "" for the job that `[cluster]` describes.
        settings: `[cluster]`, as a study with only these jobs would have it.
        stages: how many tasks of each stage one job holds.
    """

    name: str
    settings: ClusterSettings
    stages: dict[str, int] = field(default_factory=dict)

    def jobs_for(self, tasks: Mapping[str, int]) -> int:
        """Return how many jobs would run so many tasks of each stage at once."""
        return math.ceil(sum(tasks.get(stage, 0) / count for stage, count in self.stages.items()))


def job_pools(study: Study) -> list[JobPool]:
    """Return the pools in the order of their stages. Raise StudyError if `[cluster]` can't serve them all."""
    cluster, own_tables = study.cluster, study.cluster.stages or {}
    for name in own_tables:
        if name not in (study.stages or ()):
            hint = suggest(name, study.stages) if study.stages else "the study has no [stages]"
            raise StudyError(f"cluster.stages: {name!r} is not a stage; {hint}")
    pools: dict[tuple[SlotShape, StageJobs] | None, JobPool] = {}
    for name, stage in study.pipeline.items():
        shape = SlotShape(*stage.shape)
        if name not in own_tables and (count := _tasks_in_job(shape, cluster)):
            pools.setdefault(None, JobPool("", cluster)).stages[name] = count
        else:
            own = own_tables.get(name, StageJobs())
            pools.setdefault((shape, own), JobPool(name, _job_for(shape, own, cluster))).stages[name] = 1
    _check_limits(list(pools.values()), cluster)
    return list(pools.values())


def divide_jobs(
    pools: Sequence[JobPool],
    cluster: ClusterSettings,
    *,
    held: Sequence[int],
    wanted: Sequence[int],
    spare: Sequence[int] = (),
) -> list[int]:
    """Return how many jobs each pool may have, within the `jobs` and `slots` of `[cluster]`.

    One job is set aside for each pool, so no stage ever waits for another's jobs to end. Pools then keep the
    jobs that they have `held`, and take turns at the rest. Later stages go first, as they finish designs.
    Held jobs that are `spare` give way to wanted ones, except the largest, which are slow to get again.
    """
    most_jobs = cluster.jobs or (math.inf if cluster.slots else len(pools))
    most_cores = cluster.slots * cluster.cores_per_simulation if cluster.slots else math.inf
    counts, sizes = [1] * len(pools), [pool.settings.job_cores for pool in pools]
    free_cores = most_cores - sum(sizes)
    largest = max(range(len(pools)), key=lambda at: (pools[at].settings.node_gpus, sizes[at], at))
    kept = [count - spare[at] if spare and at != largest else count for at, count in enumerate(held)]
    for goal in (kept, wanted, held):
        while sum(counts) < most_jobs and (
            growing := [at for at, size in enumerate(sizes) if counts[at] < goal[at] and size <= free_cores]
        ):
            at = min(reversed(growing), key=counts.__getitem__)
            counts[at] += 1
            free_cores -= sizes[at]
    return counts


def _tasks_in_job(shape: SlotShape, cluster: ClusterSettings) -> int:
    """Return how many such tasks the job of `[cluster]` holds, or 0 if they would waste its nodes or GPUs."""
    if shape == cluster.shape:
        return cluster.job_slots
    if shape.nodes > 1 or cluster.job_nodes > 1 or bool(shape.gpus) != bool(cluster.node_gpus):
        return 0
    by_cores = cluster.job_cores // shape.cores
    return min(by_cores, cluster.node_gpus // shape.gpus) if shape.gpus else by_cores


def _job_for(shape: SlotShape, own: StageJobs, cluster: ClusterSettings) -> ClusterSettings:
    """Return the settings of a job for one task of this shape."""
    share = min(1, shape.cores / cluster.job_cores)
    memory = cluster.job_bytes and f"{math.ceil(cluster.job_bytes * share / 2**20)}MB"
    return cluster.model_copy(
        update={
            "cores": None,
            "cores_per_simulation": shape.cores,
            "nodes_per_simulation": shape.nodes,
            "gpus_per_simulation": shape.gpus,
            "slots": cluster.slots and max(1, cluster.slots * cluster.cores_per_simulation // shape.cores),
            "queue": own.queue or cluster.queue,
            "walltime": own.walltime or cluster.walltime,
            "memory": own.memory or memory,
            "options": (*(cluster.options or ()), *own.options),
        }
    )


def _check_limits(pools: Sequence[JobPool], cluster: ClusterSettings) -> None:
    if len(pools) == 1:
        return
    kinds = f"{len(pools)} kinds of job, for {listed(['/'.join(pool.stages) for pool in pools])}"
    if cluster.jobs and cluster.jobs < len(pools):
        raise StudyError(
            f"cluster.jobs: is {cluster.jobs}, but the stages need {kinds}; raise it to {len(pools)} or more"
        )
    for option in cluster.options or ():
        if re.search(_SIZE_OPTIONS[cluster.kind], option):
            raise StudyError(
                f"cluster.options: {option!r} would set the size of every job, but the stages need {kinds}; "
                "move it to `options` under [cluster.stages.NAME], for the stage that it is meant for"
            )
