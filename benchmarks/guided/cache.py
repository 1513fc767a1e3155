"""The files in results/. Those that measure our own search count only for the code that they name."""

import ast
import hashlib
import json
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Literal

import mpp_dist

RESULTS = Path(__file__).parent / "results"
PACKAGE = Path(mpp_dist.__file__).parent
SEARCH_CODE = ("search/**/*.py", "surrogate/**/*.py", "problem/**/*.py", "search_settings.py")

Size = Literal["small", "large"]
UNUSED: dict[Size, tuple[str, ...]] = {
    "small": ("large", "grouped"),
    "large": ("acquisition.py", "global_search.py", "hypervolume.py", "polish.py", "spacing.py"),
}
"""The files and folders of the search that play no part on problems of each size."""


def fingerprint(sources: Iterable[str]) -> str:
    """Return a hash of the sources' syntax trees, which comments, docstrings and layout don't change."""
    return hashlib.sha256(repr([_plain(ast.parse(source)) for source in sources]).encode()).hexdigest()[:12]


def _plain(node: object) -> object:
    if isinstance(node, list):
        return [_plain(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    # Empty fields are left out, because each version of Python adds some.
    fields = {name: _plain(value) for name, value in ast.iter_fields(node) if value not in (None, [])}
    return type(node).__name__, fields


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@cache
def search_fingerprint(size: Size) -> str:
    # declared.py only checks the user's input, so no proposal depends on it.
    unused = {"declared.py", *UNUSED[size]}
    paths = sorted(path for pattern in SEARCH_CODE for path in PACKAGE.glob(pattern))
    used = (path for path in paths if unused.isdisjoint(path.relative_to(PACKAGE).parts))
    return fingerprint(path.read_text(encoding="utf-8") for path in used)


def load(name: str, *, search: Size | None) -> dict:
    """Return a file's records, or none if they measure our `search` of that size and its code has changed."""
    path = RESULTS / f"{name}.json"
    records = json.loads(path.read_text()) if path.exists() else {}
    return {} if search and records.pop("code", None) != search_fingerprint(search) else records


def save(name: str, records: dict, *, search: Size | None) -> None:
    entries = ({"code": search_fingerprint(search)} if search else {}) | records
    lines = (f'"{key}":{json.dumps(value, separators=(",", ":"))}' for key, value in entries.items())
    (RESULTS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def cached(name: str, measure: Callable[[], dict], *, search: Size | None) -> dict:
    """Return a file's records, and measure them first if they are missing or out of date."""
    if not (records := load(name, search=search)):
        save(name, records := measure(), search=search)
    return records
