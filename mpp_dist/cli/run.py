import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpp_dist.errors import MppError
from mpp_dist.terminal import counted, say

if TYPE_CHECKING:
    from mpp_dist.run.study_source import StudySource

Budget = Annotated[int | None, typer.Option(min=1, help="Simulations in all, failed ones included.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Seed of the search.")]
Slots = Annotated[int | None, typer.Option(min=1, help="Simulations at a time.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask scheduler.")]
Credentials = Annotated[Path | None, typer.Option(help="The file that `mpp scheduler` wrote.")]
Local = Annotated[bool, typer.Option("--local", help="Run on this machine, whatever the cluster was.")]


def run(
    study: Annotated[Path, typer.Argument(help="A study file, or a folder with a study.toml.")],
    directory: Annotated[
        Path | None, typer.Option("--dir", help="The run's directory.  [default: runs/NAME beside the study]")
    ] = None,
    budget: Budget = None,
    slots: Slots = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    credentials: Credentials = None,
    local: Local = False,
) -> None:
    """Run a study, or resume it if its directory holds a run."""
    from mpp_dist.run.study_source import Flags, default_directory, from_file

    source = from_file(study, Flags(budget, slots, seed, scheduler, credentials, local))
    _execute(source, directory or default_directory(source.study), retry_failed=False)


def resume(
    directory: Annotated[Path, typer.Argument(help="The run's directory.")],
    budget: Budget = None,
    slots: Slots = None,
    scheduler: Scheduler = None,
    credentials: Credentials = None,
    local: Local = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Simulate failed designs again, as new trials.")
    ] = False,
    error_descriptor: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Continue a run, or extend it with a larger budget."""
    from mpp_dist.run.study_source import Flags, from_run

    try:
        source = from_run(directory, Flags(budget, slots, None, scheduler, credentials, local))
        _execute(source, directory, retry_failed=retry_failed)
    except Exception as error:
        # The service can't learn from the journal why a run was refused before its first record.
        if error_descriptor is not None and not isinstance(error, typer.Exit):
            text = str(error) if isinstance(error, MppError | OSError) else f"unexpected {error!r}"
            os.write(error_descriptor, text.encode(errors="backslashreplace"))
        raise


def _execute(source: "StudySource", directory: Path, *, retry_failed: bool) -> None:
    from mpp_dist.cli.summary import failure_table, front_table, headline, next_steps
    from mpp_dist.run.launch import Launch, launch
    from mpp_dist.run.progress import Display, LogDisplay

    directory = directory.expanduser().resolve()
    plan = Launch(
        study=source.study, directory=directory, source=source.record(directory), retry_failed=retry_failed
    )
    display: Display = LogDisplay()
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        from mpp_dist.cli.progress_bar import LiveDisplay

        display = LiveDisplay()
    try:
        ended = launch(plan, display)
    finally:
        display.close()
    result = ended.result
    if ended.error is not None:
        if result.history.trials:
            say(f"\nThe run keeps {counted(result.spent, 'finished simulation')}.\n{next_steps(result)}\n")
        raise ended.error
    parts = [headline(result), front_table(result), failure_table(result)]
    print("\n\n".join(filter(None, parts)), flush=True)
    say(f"\n{next_steps(result)}")
    raise typer.Exit(ended.exit_code)
