"""`mpp.optimize`: a run from Python."""

import datetime
import os
import signal
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import suggest
from mpp_dist.problem.problem import OPTIONAL_TABLES
from mpp_dist.results.result import Result
from mpp_dist.run.launch import Launch, launch
from mpp_dist.run.progress import Display, LogDisplay
from mpp_dist.simulation.packaging.packing import Functions
from mpp_dist.study import Study
from mpp_dist.study.study import SECTIONS
from mpp_dist.system.locale import locale_error
from mpp_dist.terminal import counted

if TYPE_CHECKING:
    from mpp_dist.cluster.dask_backend.contact import Client

_ARGUMENTS: tuple[str, ...] = ("budget", "seed", "directory", "client", "name", "start", "baseline", "valid")
_ARGUMENTS += ("retry_failed", "progress", "stages", "stop")
_FOR_COMMANDS = ("function", "command", "restart", "format", "stdin", "exit_codes")


def optimize(
    simulate: Callable[[Design], Mapping[str, Any]] | None,
    problem: Problem,
    *,
    budget: int,
    seed: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    name: str | None = None,
    start: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    baseline: Mapping[str, Any] | None = None,
    valid: Callable[[Design], bool] | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    stages: Mapping[str, Mapping[str, Any]] | None = None,
    stop: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Spend `budget` calls of `simulate` on `problem`, in other processes, and return the run.

    `simulate` takes a design as a dict and returns a dict of outputs. Called again with the same `directory`,
    the run resumes, or extends to a larger budget; the default is a new directory under ./runs. Simulations
    run on this machine, or on the cluster of `client`. `settings` are the keys of a study's [search],
    [simulation], [cluster] and [report], such as ``method="paper"``, ``timeout="10m"`` or ``slots=4``.
    The `baseline` is today's design, which is simulated first. `stages` and `stop` are a study's tables of
    those names, and `start` is that table or only its path. A stage's `function` may be a callable, and
    `simulate` serves the stages that have none. It may be None if all have.

    Raises StudyError for a wrong argument, and RunError when the run stops on an error. After that, and
    after KeyboardInterrupt, every finished simulation is in the directory.
    """
    if not callable(simulate) and not (stages and simulate is None):
        raise StudyError(
            f"simulate must be a function from a design to its outputs, got {type(simulate).__name__}"
        )
    if not isinstance(problem, Problem):
        raise StudyError(f"problem must be an mpp.Problem, got {type(problem).__name__}")
    if valid is not None and not callable(valid):
        raise StudyError(f"valid must be a function from a design to a bool, got {type(valid).__name__}")
    if directory is None:
        directory = Path("runs", f"{datetime.datetime.now():%Y%m%d-%H%M%S-%f}")
    try:
        path = Path(directory).expanduser().resolve()
    except UnicodeEncodeError as error:
        raise locale_error(error) from None
    functions, stages = _callables(simulate, stages)
    study = Study(
        folder=Path.cwd(),
        name=name or path.name or "study",
        budget=budget,
        seed=seed,
        start=_start_table(start),
        baseline=baseline,
        stages=stages,
        stop=stop,
        **problem.as_table(),
        **_tables(settings),
    )
    plan = Launch(
        study=study, directory=path, function=functions, valid=valid, client=client, retry_failed=retry_failed
    )
    display = LogDisplay() if progress else Display()
    try:
        ended = launch(plan, display)
    finally:
        display.close()
    if ended.result.state != "finished":
        kept = counted(ended.result.history.result_count, "finished simulation")
        display.notice(f"The run keeps {kept}; call optimize with directory={str(path)!r} to resume")
    if ended.error is not None:
        raise ended.error
    if ended.exit_code:
        raise KeyboardInterrupt if ended.exit_code == 128 + signal.SIGINT else SystemExit(ended.exit_code)
    return ended.result


def _callables(simulate: Callable[..., Any] | None, stages: Any) -> tuple[Functions | None, Any]:
    """Return the callables by stage, and the stages' tables without them, since the journal records those."""
    if not (
        stages and isinstance(stages, Mapping) and all(isinstance(each, Mapping) for each in stages.values())
    ):
        return simulate, stages
    functions, tables = dict.fromkeys(stages, simulate) if simulate else {}, {}
    for name, table in stages.items():
        tables[name] = {key: _plain(value) for key, value in table.items()}
        if callable(table.get("function")):
            functions[name] = tables[name].pop("function")
            if table.get("command"):
                raise StudyError(f"stages.{name}.command: can't stand with function; remove one")
        elif not (simulate or table.get("function") or table.get("command")):
            raise StudyError(f"stages.{name}: nothing to run; give it a function or a command")
    return functions, tables


def _start_table(start: str | os.PathLike[str] | Mapping[str, Any] | None) -> dict[str, Any] | None:
    if isinstance(start, Mapping):
        return {key: _plain(value) for key, value in start.items()}
    return None if start is None else {"from": os.fspath(start)}


def _plain(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _tables(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    table_of = {key: table for table, section in SECTIONS.items() for key in section.model_fields}
    table_of = {key: table for key, table in table_of.items() if key not in _FOR_COMMANDS}
    tables: dict[str, dict[str, Any]] = {}
    for key, value in settings.items():
        if key in OPTIONAL_TABLES:
            belong, them = ("belong", "them") if key.endswith("s") else ("belongs", "it")
            raise StudyError(f"{key} {belong} to the problem; pass {them} as mpp.Problem(..., {key}=...)")
        if key not in table_of:
            raise StudyError(f"optimize has no setting {key!r}; {suggest(key, [*_ARGUMENTS, *table_of])}")
        if value is not None:
            tables.setdefault(table_of[key], {})[key] = _plain(value)
    return tables
