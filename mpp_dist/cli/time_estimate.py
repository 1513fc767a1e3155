"""Estimates from the one design of `mpp check` how long a run will take."""

import math
from collections.abc import Mapping, Sequence

from mpp_dist.cluster.providers.batch.pools import divide_jobs, job_pools
from mpp_dist.cluster.providers.choose import local_slots
from mpp_dist.evaluation import TaskResult
from mpp_dist.formats.durations import format_duration
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS, MAX_SLOTS
from mpp_dist.study.stages import slot_cores
from mpp_dist.terminal import Figure, counted, table


def time_estimate(study: Study, costs: Mapping[str, float], results: Sequence[TaskResult]) -> str:
    """Describe the time of a design and of the budget. `costs` has one task's share of a design's cost."""
    seconds = {
        name: [each.outcome.seconds or 0 for each in results if each.stage == name] for name in study.pipeline
    }
    used = {name: stage.shape[0] * sum(seconds[name]) for name, stage in study.pipeline.items()}
    whole, slots = sum(used.values()), _slots(study)
    if "" in study.pipeline:
        took, slots = seconds[""][0], slots or 1
        total = format_duration(took * math.ceil(study.budget / slots))
        run = f"{study.budget:,} on {counted(slots, 'slot')}"
        lines = [f"{format_duration(took)} for this simulation, so about {total} for {run}"]
    else:
        rows = (
            (
                name,
                len(stage.points),
                stage.shape[0],
                format_duration(max(seconds[name])),
                Figure(f"{used[name] / (whole or 1):.0%}"),
                Figure(f"{costs[name] * len(stage.points):.0%}"),
            )
            for name, stage in study.pipeline.items()
        )
        header = ("stage", "tasks", "cores each", "longest", "of the core-hours", "of the cost")
        lines = [table(header, rows), *_staged_lines(study, seconds, whole, slots)]
    if study.stop and study.stop.core_hours and 3600 * study.stop.core_hours < study.budget * whole:
        designs = counted(math.ceil(3600 * study.stop.core_hours / whole), "such design")
        lines.append(f"stop.core_hours would end the run sooner, after about {designs}")
    return "\n".join(lines)


def _staged_lines(
    study: Study, seconds: Mapping[str, Sequence[float]], core_seconds: float, slots: int | None
) -> list[str]:
    ends: dict[str, float] = {}
    for name, stage in study.pipeline.items():
        ends[name] = max((ends[need] for need in stage.needs), default=0) + max(seconds[name])
    path, run = max(ends.values()), study.budget * core_seconds
    lines = [
        f"{format_duration(path)} for this design if its tasks run side by side, and {_hours(core_seconds)}",
        f"about {_hours(run)} for a budget of {study.budget:,}",
    ]
    if slots:
        cores = slots * slot_cores(study.pipeline, study.cluster)
        lines[-1] += f", so at least {format_duration(max(path, run / cores))} on {counted(cores, 'core')}"
    if any(stage.screen or stage.is_shared for stage in study.pipeline.values()):
        lines.append(
            "since designs may skip tasks, that holds as far as the last two columns agree; see `cost`"
        )
    return lines


def _hours(core_seconds: float) -> str:
    hours = core_seconds / 3600
    return f"{hours:,.0f} core-hours" if hours >= 100 else f"{hours:.2g} core-hours"


def _slots(study: Study) -> int | None:
    """Return how many slots a run will have, or None if only its cluster can tell."""
    cluster = study.cluster
    if cluster.kind == "local":
        return local_slots(study)
    if cluster.kind not in BATCH_KINDS:
        return study.most_slots
    pools = job_pools(study)
    jobs = [pools[0].settings.job_count]
    if pools[1:]:
        jobs = divide_jobs(pools, cluster, held=[0] * len(pools), wanted=[MAX_SLOTS] * len(pools))
    cores = slot_cores(study.pipeline, cluster)
    slots = sum(count * (pool.settings.job_cores // cores) for count, pool in zip(jobs, pools, strict=True))
    return min(slots, study.most_slots or slots)
