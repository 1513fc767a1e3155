import json
import time
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, EditedStudy, Server, Token, service_with_study
from mpp_dist.cli.steering import TIMEOUT, Timeout
from mpp_dist.terminal import counted, plain, say

_SHOWN = 20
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
        show_reread(service.reread(str(directory)), as_json=as_json)
        return

    from mpp_dist.run.revisit import reread as revisit

    shown_at = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at > _PROGRESS_SECONDS:
            shown_at = time.monotonic()
            say(f"read {done:,} of {total:,}")

    show_reread(revisit.reread(directory, timeout=timeout, progress=progress).summary(), as_json=as_json)


def show_reread(summary: dict[str, Any], *, as_json: bool) -> None:
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    changed, unreadable = summary["changed"], summary["unreadable"]
    moves = [(each["before"]["status"] == "ok", each["after"]["status"] == "ok") for each in changed]
    kinds = {(False, True): "recovered", (True, True): "with other values", (True, False): "now failed"}
    kinds[False, False] = "failed for another reason"
    counts = ", ".join(f"{moves.count(move):,} {kind}" for move, kind in kinds.items() if move in moves)
    lines = [f"{counted(len(changed), 'evaluation')} changed" + (f": {counts}" if counts else "")]
    lines += _shortened(
        [f"  trial {each['id']}: {_change(each['before'], each['after'])}" for each in changed]
    )
    lines.append(f"{len(summary['unchanged']):,} unchanged")
    if unreadable:
        lines.append(f"{len(unreadable):,} could not be read again, and stay as they were")
        ids: dict[str, list[int]] = defaultdict(list)
        for each in unreadable:
            ids[each["reason"]].append(each["id"])
        lines += _shortened([f"  {_trials(found)}: {reason}" for reason, found in ids.items()])
    print(plain("\n".join(lines)))


def _change(before: dict[str, Any], after: dict[str, Any]) -> str:
    if after["status"] != "ok":
        return f"{before['status']} -> {after['status']}: {after['reason']}"
    old, new = before["outputs"], after["outputs"]
    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    if before["status"] != "ok":
        values = [f"{name} {_value(new[name])}" for name in names]
    else:
        values = [f"{name} {_value(old.get(name))} -> {_value(new.get(name))}" for name in names]
    text = ", ".join(values[:4]) + (f" and {len(values) - 4} more" if len(values) > 4 else "")
    return text if before["status"] == "ok" else f"{before['status']} -> ok: {text}"


def _value(value: Any) -> str:
    return "none" if value is None else f"{value:.10g}" if isinstance(value, float) else f"{value!s:.30}"


def _trials(ids: list[int]) -> str:
    listed = ", ".join(map(str, ids[:_SHOWN])) + (f" and {len(ids) - _SHOWN:,} more" if ids[_SHOWN:] else "")
    return f"trials {listed}" if ids[1:] else f"trial {listed}"


def _shortened(lines: list[str]) -> list[str]:
    return lines[:_SHOWN] + (
        [f"  and {len(lines) - _SHOWN:,} more; --json has them all"] if lines[_SHOWN:] else []
    )
