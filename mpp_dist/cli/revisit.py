"""The commands that go back to finished simulations."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, EditedStudy, Server, Token, service_if_named, service_with_study
from mpp_dist.cli.steering import TIMEOUT, Timeout
from mpp_dist.errors import StudyError
from mpp_dist.terminal import counted, listing, plain, say, table

_SHOWN = 20
_SHOWN_OUTPUTS = 60
_PROGRESS_SECONDS = 5.0


def reread(
    directory: Annotated[Path, typer.Argument(help=RUN_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    timeout: Timeout = TIMEOUT,
    server: Server = None,
    token: Token = None,
    study: EditedStudy = None,
) -> None:
    """Read the kept work directories again with today's [outputs], require and forbid. Simulates nothing."""
    if service := service_with_study(directory, server, token, study):
        show_summary(service.reread(str(directory)), reread_text, as_json=as_json)
        return

    from mpp_dist.run.revisit import reread as revisit

    shown_at = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at > _PROGRESS_SECONDS:
            shown_at = time.monotonic()
            say(f"read {done:,} of {total:,}")

    summary = revisit.reread(directory, timeout=timeout, progress=progress).summary()
    show_summary(summary, reread_text, as_json=as_json)


def show_summary(summary: dict[str, Any], text: Callable[[dict[str, Any]], str], *, as_json: bool) -> None:
    """Print a command's warnings, and then its summary as JSON or as its `text`."""
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    print(json.dumps(summary, indent=2) if as_json else plain(text(summary)))


def reread_text(summary: dict[str, Any]) -> str:
    changed, unreadable = summary["changed"], summary["unreadable"]
    changes = [(_has_result(each["before"]), _has_result(each["after"])) for each in changed]
    kinds = {(False, True): "recovered", (True, True): "with other values", (True, False): "now failed"}
    kinds[False, False] = "failed for another reason"
    counts = ", ".join(f"{changes.count(key):,} {kind}" for key, kind in kinds.items() if key in changes)
    lines = [f"{counted(len(changed), 'evaluation')} changed" + (f": {counts}" if counts else "")]
    lines += _shortened(
        [f"  trial {e['id']}{_level(e['after'])}: {_change(e['before'], e['after'])}" for e in changed]
    )
    lines.append(f"{len(summary['unchanged']):,} unchanged")
    if unreadable:
        lines.append(f"{len(unreadable):,} could not be read again, and stay as they were")
        ids: dict[str, list[int]] = defaultdict(list)
        for each in unreadable:
            ids[each["reason"]].append(each["id"])
        lines += _shortened([f"  {_trials(found)}: {reason}" for reason, found in ids.items()])
    return "\n".join(lines)


def _level(evaluation: dict[str, Any]) -> str:
    return f" (a coarse result, at level {evaluation['fidelity']})" if evaluation.get("coarse") else ""


def _has_result(evaluation: dict[str, Any]) -> bool:
    return evaluation["status"] in ("ok", "screened")


def _change(before: dict[str, Any], after: dict[str, Any]) -> str:
    if after["status"] != "ok" and not before["status"] == after["status"] == "screened":
        return f"{before['status']} -> {after['status']}: {after['reason']}"
    old, new = before["outputs"], after["outputs"]
    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    if not _has_result(before):
        values = [f"{name} {_value(new[name])}" for name in names]
    else:
        values = [f"{name} {_value(old.get(name))} -> {_value(new.get(name))}" for name in names]
    text = ", ".join(values[:4]) + (f" and {len(values) - 4} more" if len(values) > 4 else "")
    return text if before["status"] == after["status"] else f"{before['status']} -> ok: {text}"


def _value(value: Any) -> str:
    return "none" if value is None else f"{value:.10g}" if isinstance(value, float) else f"{value!s:.30}"


def _trials(ids: list[int]) -> str:
    listed = listing(ids, _SHOWN)
    return f"trials {listed}" if ids[1:] else f"trial {listed}"


def _shortened(lines: list[str]) -> list[str]:
    return lines[:_SHOWN] + (
        [f"  and {len(lines) - _SHOWN:,} more; --json has them all"] if lines[_SHOWN:] else []
    )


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
        show_summary(service.rerun(str(directory), trial_id), rerun_text, as_json=as_json)
        return

    from mpp_dist.run.revisit import rerun as revisit

    def announce(folder: Path) -> None:
        say(f"Simulating trial {trial_id} on this host, in {folder} ...")

    summary = revisit.rerun(directory, trial_id, to=to, on_start=announce).summary()
    show_summary(summary, rerun_text, as_json=as_json)


def rerun_text(summary: dict[str, Any]) -> str:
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
    parts.append(f"Trial {summary['id']}{_level(recorded)} {verdict}. Its files are in {summary['folder']}")
    return "\n\n".join(parts)


def _rows(before: dict[str, Any], after: dict[str, Any]) -> Iterator[tuple[str, str, str, str]]:
    """Yield each output's two values with all their digits. A list shows the item that changed most."""
    for name in {**before, **after}:
        label, old, new = name, before.get(name), after.get(name)
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 0:
            sizes = [
                abs(_relative_change(one, other) or one != other) for one, other in zip(old, new, strict=True)
            ]
            at = sizes.index(max(sizes))
            label, old, new = f"{name}_{at + 1} (of {len(old)})", old[at], new[at]
        change = _relative_change(old, new)
        shown = "" if old == new else "differs" if change is None else f"{100 * change:+.3g}%"
        yield label, _text(old), _text(new), shown


def _text(value: Any) -> str:
    return "" if value is None else str(value)[:40]


def _relative_change(old: Any, new: Any) -> float | None:
    are_numbers = all(isinstance(value, int | float) and not isinstance(value, bool) for value in (old, new))
    return (new - old) / abs(old) if are_numbers and old else None
