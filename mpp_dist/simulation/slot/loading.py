"""Imports the user's Python as it was when the run started."""

import functools
import importlib
import importlib.util
import linecache
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_pinned: dict[str, bytes] = {}


class _PinnedLoader(SourceFileLoader):
    """Loads a module from its pinned source, and neither reads nor writes the user's `__pycache__`."""

    def get_code(self, fullname: str) -> CodeType:
        source = _pinned[self.path] if self.path in _pinned else self.get_data(self.path)
        lines = importlib.util.decode_source(source).splitlines(keepends=True)
        linecache.cache[self.path] = (len(source), None, lines, self.path)
        return compile(source, self.path, "exec", dont_inherit=True)


class _PinnedFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or spec.origin not in _pinned:
            return None
        spec.loader = _PinnedLoader(name, spec.origin)
        return spec


def prepare(import_paths: Sequence[str], sources: Mapping[str, bytes]) -> None:
    """Search the user's folders first, as `python model.py` does, and prefer `sources` to the files.

    A runner that starts late in a run then loads the same code as the first did, whatever was edited since.
    """
    sys.path[:] = dict.fromkeys([*import_paths, *sys.path])
    sys.argv[:] = [""]
    _pinned.update(sources)
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _PinnedFinder)


def load(reference: str | bytes) -> Callable[..., Any]:
    """Return the callable that was pickled, or that "/folder/file.py:name" or "package.module:name" names."""
    if isinstance(reference, bytes):
        function: Callable[..., Any] = pickle.loads(reference)
        _restore_main(function)
        return function
    where, _, name = reference.rpartition(":")
    module = _import_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)
    found: object = functools.reduce(getattr, name.split("."), module)
    if not callable(found):
        raise TypeError(f"{name} is a {type(found).__name__}, not a function")
    return found


def describe(error: BaseException) -> str:
    try:
        text = str(error)
    except Exception:
        text = ""
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def _import_file(path: Path) -> ModuleType:
    name = path.stem
    taken = sys.modules.get(name)
    if taken and getattr(taken, "__file__", None) == str(path):
        return taken
    if taken or name in sys.stdlib_module_names or "." in name:
        name = "study_" + name.replace(".", "_")
    spec = importlib.util.spec_from_file_location(name, path, loader=_PinnedLoader(name, str(path)))
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _restore_main(function: Any) -> None:
    """Put a script's globals back into `__main__`, where `multiprocessing` looks its functions up."""
    names = getattr(getattr(function, "func", function), "__globals__", {})
    if names.get("__name__") == "__main__":
        vars(sys.modules["__main__"]).update({k: v for k, v in names.items() if not k.startswith("__")})
