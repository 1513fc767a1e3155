"""The files in results/. Each is a dated record of the commits that it measured, and never goes stale."""

import datetime
import json
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
ROOT = Path(__file__).parents[2]


@cache
def current_commit() -> str:
    """Return the commit that is being measured, with a plus sign if the package differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", "-C", ROOT, *arguments], text=True).strip()

    return git("rev-parse", "--short=7", "HEAD") + "+" * bool(git("status", "--porcelain", "mpp_dist"))


def _read(name: str) -> dict:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def load(name: str) -> dict:
    return {key: value for key, value in _read(name).items() if key != "commits"}


def save(name: str, records: dict) -> None:
    """Write a file's records, and add today's commit and date to those that it names."""
    commits = _read(name).get("commits", {}) | {current_commit(): datetime.date.today().isoformat()}
    entries = {"commits": commits} | records
    lines = (f'"{key}":{json.dumps(value, separators=(",", ":"))}' for key, value in entries.items())
    (RESULTS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def load_or_measure(name: str, measure: Callable[[], dict]) -> dict:
    if not (records := load(name)):
        save(name, records := measure())
    return records


def measured_at(*names: str) -> str:
    """Return the commits and dates of these files, as words for a page."""
    commits = {commit: date for name in names for commit, date in _read(name).get("commits", {}).items()}
    return " and ".join(f"commit {commit} ({date})" for commit, date in commits.items())
