import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, service_if_named
from mpp_dist.errors import StudyError
from mpp_dist.terminal import plain, say, table

_SHOWN_OUTPUTS = 60


def rerun(
    directory: Annotated[Path, typer.Argument(help=RUN_HELP)],
    trial_id: Annotated[int, typer.Argument(metavar="ID", help="From `mpp pick` or `mpp export`.")],
    to: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A new folder to simulate in, instead of reruns/ID.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Simulate one design again in a folder that stays, and show both results. The run is unchanged."""
    if service := service_if_named(server, token):
        if to is not None:
            raise StudyError(
                "a service keeps the rerun in the run's own directory, so --server takes no --to"
            )
        say(f"Simulating trial {trial_id} on the service's host ...")
        show_rerun(service.rerun(str(directory), trial_id), as_json=as_json)
        return

    from mpp_dist.run.revisit import rerun as revisit

    def announce(folder: Path) -> None:
        say(f"Simulating trial {trial_id} on this host, in {folder} ...")

    show_rerun(revisit.rerun(directory, trial_id, to=to, on_start=announce).summary(), as_json=as_json)


def show_rerun(summary: dict[str, Any], *, as_json: bool) -> None:
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    recorded, repeated = summary["recorded"], summary["repeated"]
    rows = [
        ("status", recorded["status"], repeated["status"], ""),
        *_rows(recorded["outputs"], repeated["outputs"]),
    ]
    parts = [table(["", "in the run", "now", "change"], rows[: _SHOWN_OUTPUTS + 1])]
    if (more := len(rows) - 1 - _SHOWN_OUTPUTS) > 0:
        parts[0] += f"\nand {more:,} more; --json has them all"
    parts += [
        f"{when}: {each['reason']}"
        for when, each in (("in the run", recorded), ("now", repeated))
        if each["reason"]
    ]
    if repeated["log"]:
        parts.append(f"end of its log:\n{repeated['log']}")
    verdict = "gives the same result" if summary["same"] else "gives a different result"
    parts.append(f"Trial {summary['id']} {verdict}. Its files are in {summary['folder']}")
    print(plain("\n\n".join(parts)))


def _rows(before: dict[str, Any], after: dict[str, Any]) -> Iterator[tuple[str, str, str, str]]:
    """Yield each output's two values with all their digits. A list shows the item that changed most."""
    for name in {**before, **after}:
        label, old, new = name, before.get(name), after.get(name)
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 0:
            sizes = [abs(_change(one, other) or one != other) for one, other in zip(old, new, strict=True)]
            at = sizes.index(max(sizes))
            label, old, new = f"{name}_{at + 1} (of {len(old)})", old[at], new[at]
        change = _change(old, new)
        shown = "" if old == new else "differs" if change is None else f"{100 * change:+.3g}%"
        yield label, _text(old), _text(new), shown


def _text(value: Any) -> str:
    return "" if value is None else str(value)[:40]


def _change(old: Any, new: Any) -> float | None:
    are_numbers = all(isinstance(value, int | float) and not isinstance(value, bool) for value in (old, new))
    return (new - old) / abs(old) if are_numbers and old else None
