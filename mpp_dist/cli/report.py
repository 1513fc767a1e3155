import sys
from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.cli.step_progress import StepProgress
from mpp_dist.errors import RunError, StudyError
from mpp_dist.system.atomic import replace_file
from mpp_dist.terminal import plain

NAME = "report.html"


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help=f"DIR/{NAME} by default; - for standard output."),
    ] = None,
    no_models: Annotated[
        bool, typer.Option("--no-models", help="Save seconds by leaving out the parts that need models.")
    ] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Write one HTML file, which works offline, about a finished or running study."""
    from mpp_dist.report import model_data, render

    result = load_run(directory, server, token)

    def page() -> bytes:
        with StepProgress() as progress:
            return render(result, models=None if no_models else model_data(result, progress)).encode()

    if output == Path("-"):
        sys.stdout.buffer.write(page())
        return
    path = (output or (Path(f"{directory}.html") if server else directory)).expanduser()
    if path.is_dir():
        path /= NAME
    # A wrong tab completion must not overwrite a journal or a study.
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise StudyError(f"{path} exists and is not an HTML file; give --output another name")
    if path.exists() and path != (output and output.expanduser()) and not _is_report(path):
        raise StudyError(f"{path} exists and is not a report of ours; give --output another name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, page())
    except OSError as error:
        raise RunError(f"can't write {path}: {error.strerror}; choose another place with --output") from None
    print(plain(path))


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return " · mpp-dist</title>".encode() in file.read(1 << 16)
