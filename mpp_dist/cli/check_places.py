"""Where `mpp check` simulates: on this host, or in real jobs of the study's cluster."""

import contextlib
import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from mpp_dist.cli.check_tables import (
    print_section,
    titled,
)
from mpp_dist.cluster.resources.allocation import SlotShape
from mpp_dist.cluster.resources.environment import lone_slot
from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Outcome, Task, Trial
from mpp_dist.simulation import check
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.pipeline import Pipeline
from mpp_dist.simulation.simulator import TaskDetails, UnfitHostError
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS
from mpp_dist.terminal import counted, listing, plain, say

Simulate = Callable[[Task], tuple[Outcome, TaskDetails]]


def print_job_script(study: Study) -> None:
    if study.cluster.kind in BATCH_KINDS:
        from mpp_dist.cluster.providers.batch.pools import job_pools
        from mpp_dist.cluster.providers.batch.script import job_script
        from mpp_dist.run.study_source import default_directory

        for pool in (pools := job_pools(study)):
            title = f"Job script for stage {listing(list(pool.stages))}" if pools[1:] else "Job script"
            # The script is not indented, so that it can be pasted.
            print(
                f"\n{title}\n{plain(job_script(study, default_directory(study), pool)).rstrip()}", flush=True
            )


@contextlib.contextmanager
def on_this_host(study: Study, bundle: Bundle, scratch: Path) -> Iterator[Simulate]:
    def simulate(task: Task) -> tuple[Outcome, TaskDetails]:
        try:
            env = _slot_here(study, task.stage, scratch)
            return check.simulate_once(bundle.packages[task.stage], task, scratch, env=env)
        except UnfitHostError as error:
            print_section("End of the log", error.log)
            note = (
                "\n`mpp check` simulates on this host, without the setup lines of [cluster]; try --cluster."
            )
            note = note if study.cluster.kind in BATCH_KINDS else ""
            raise StudyError(f"{study.pipeline[task.stage].table}: {error}{note}") from None
        except InterruptedError as error:
            raise RunError(str(error)) from None
        except OSError as error:
            raise RunError(
                f"{scratch} can't be written ({error.strerror}); free it, or set cluster.scratch"
            ) from None

    yield simulate


def _slot_here(study: Study, stage: str, scratch: Path) -> dict[str, str]:
    cluster, shape = study.cluster, SlotShape(*study.pipeline[stage].shape)
    try:
        return lone_slot(shape, cluster.portable_table().get("launcher"), scratch)
    except RunError as error:
        raise StudyError(f"{error}{'' if cluster.kind == 'local' else ', or add --cluster'}") from None


@contextlib.contextmanager
def on_the_cluster(study: Study, bundle: Bundle, folder: Path) -> Iterator[Simulate]:
    from mpp_dist.cluster.providers.batch.commands import BatchQueue
    from mpp_dist.cluster.providers.batch.pools import job_pools
    from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
    from mpp_dist.cluster.providers.lone_trial import cluster_for_one_trial

    once = {
        name: replace(each, job=replace(each.job, keep="front", retries=0, retry_on=(), restart=None))
        for name, each in bundle.packages.items()
    }
    stage_of_worker: dict[str, str] = {}
    try:
        with cluster_for_one_trial(study, replace(bundle, packages=once), folder, say) as run:

            def simulate(task: Task) -> tuple[Outcome, TaskDetails]:
                explained = run(task)
                stage_of_worker[explained.outcome.worker or ""] = task.stage
                cores = (
                    f"{counted(count, 'core')} on {host}" for host, count in Counter(explained.ranks).items()
                )
                print_section(titled("Slot", task), ", ".join(cores))
                return explained.outcome, explained.details

            yield simulate
    finally:
        for worker, stage in stage_of_worker.items() if study.cluster.kind in BATCH_KINDS else ():
            pool = next(each for each in job_pools(study) if stage in each.stages)
            # A setup line that fails doesn't end the job, and shows only here.
            if log := BatchQueue(study, folder, pool).log(worker.removeprefix(WORKER_PREFIX)):
                print_section(f"End of {log[0]}", log[1])


def scratch_folder(study: Study, on_cluster: bool) -> Path:
    """Return a folder in the place where a run would simulate, since a solver may depend on the path."""
    name = "check-" + re.sub(r"[^\w.-]+", "-", study.name)[:60]
    if on_cluster:
        return study.folder / "runs" / f"{name}-cluster"  # The jobs must see it, as they must a run's.
    if study.cluster.scratch and "$" not in (expanded := os.path.expandvars(study.cluster.scratch)):
        home, name = study.folder / Path(expanded).expanduser(), f"mpp-{os.getuid()}-{name}"
    else:
        home = study.folder / "runs"
    existing = next(folder for folder in (home, *home.parents) if folder.exists())
    if os.access(existing, os.W_OK) and not (home / name / "journal.jsonl").exists():
        return home / name
    return Path(tempfile.mkdtemp(prefix="mpp-check-"))


def simulate_under(study: Study, bundle: Bundle, trial: Trial, scratch: Path) -> Outcome:
    """Simulate a whole trial on this host, under another folder."""

    def run(task: Task) -> Outcome:
        env = _slot_here(study, task.stage, scratch)
        return check.simulate_once(bundle.packages[task.stage], task, scratch, env=env)[0]

    return Pipeline(study, bundle.stage_fingerprints).without_screens().run(trial, run)[0]
