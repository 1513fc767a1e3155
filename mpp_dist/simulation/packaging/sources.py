"""Finds the user's Python files and what they import, without running any of them."""

import ast
import contextlib
import functools
import importlib.util
import inspect
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from mpp_dist.errors import StudyError
from mpp_dist.problem.declared import suggest
from mpp_dist.simulation.packaging.package import digest_of
from mpp_dist.simulation.slot import loading

MAX_PICKLE_BYTES = 100 << 20

_PACKAGE_FOLDER = Path(__file__).parents[2]


@dataclass
class UserCode:
    """The user's Python files, by absolute path, and the folders that they are imported from."""

    roots: list[Path] = field(default_factory=list)
    sources: dict[Path, bytes] = field(default_factory=dict)

    def add_reference(self, key: str, reference: str, folder: Path, *, must_exist: bool = True) -> str:
        """Check the study's `key`, and return its reference in a form that holds in any directory."""
        where, _, name = reference.rpartition(":")
        if not where.endswith(".py"):
            self._add_root(folder)
            if found := list(_module_files(where.split("."), self.roots)):
                if where.rpartition(".")[2] in (found[-1].stem, found[-1].parent.name):
                    _check_defined(key, found[-1], name)
                self._add_files(found)
            elif must_exist and not _can_import(where.partition(".")[0], folder):
                raise StudyError(
                    f"simulation.{key}: there is no module {where!r} in {folder} or among the installed "
                    'packages; install it, or name a file, as in "model.py:simulate"'
                )
            return reference
        path = (folder / Path(where).expanduser()).resolve()
        if not path.is_file():
            others = sorted(other.name for other in path.parent.glob("*.py"))[:20]
            advice = suggest(path.name, others) if others else "paths are relative to the study file"
            raise StudyError(f"simulation.{key}: {path} doesn't exist; {advice}")
        tree = _check_defined(key, path, name)
        root, where = path.parent, str(path)
        if any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree)):
            # Relative imports work only in a module that is imported as part of its package.
            root = next(up for up in path.parents[1:] if up == up.parent or not (up / "__init__.py").exists())
            where = ".".join(path.relative_to(root).with_suffix("").parts)
        self._add_root(root)
        self._add_root(folder)
        self._add_files([path, *_module_files(where.split(".") if root != path.parent else [], [root])])
        return f"{where}:{name}"

    def add_callable(self, function: Callable[..., Any]) -> bytes:
        """Pickle a callable. Its own modules go along as source, where they can be imported by name."""
        if not callable(function):
            raise StudyError(f"the simulation must be a function of the design, got {function!r:.80}")
        own = {name: path for name, module in list(sys.modules.items()) if (path := _own_file(module))}
        # Importing a module that is still running, and has called us, would start another run.
        ready = {name: path for name, path in own.items() if not _is_being_imported(sys.modules[name])}
        roots = {name: root for name, path in ready.items() if (root := _import_root(name, path))}
        nameless = [name for name in own if name not in roots and name != "__main__"]
        by_value = [
            sys.modules[name] for name in nameless if name not in ready or not _comes_from_import_hook(name)
        ]
        pickled = _pickle(function, by_value)
        home = own.get(getattr(getattr(function, "func", function), "__module__", None) or "")
        named = [name for name in roots if name.encode() in pickled]
        for root in [roots[name] for name in named] + [Path(entry).resolve() for entry in sys.path]:
            if root in roots.values() or (home and root == home.parent):
                self._add_root(root)
        self._add_files([path for name in named for path in _module_files(name.split("."), [roots[name]])])
        if home and home not in self.sources:
            # A script isn't imported again, but its functions may import their neighbours when called.
            self._add_files(list(_imported(home, home.read_bytes(), self.roots)))
        return pickled

    def _add_root(self, root: Path) -> None:
        if root not in self.roots:
            self.roots.append(root)

    def _add_files(self, pending: list[Path]) -> None:
        while pending:
            if (path := pending.pop()) not in self.sources and not path.is_relative_to(_PACKAGE_FOLDER):
                self.sources[path] = path.read_bytes()
                pending += _imported(path, self.sources[path], self.roots)


def callable_fingerprint(function: Callable[..., Any]) -> str | None:
    """Return a hash of the function's own source, since the script around it changes with the budget."""
    try:
        return digest_of(inspect.getsource(getattr(function, "func", function)).encode())
    except (OSError, TypeError, SyntaxError):
        return None


def closure_fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of a callable's code and of the values and helpers that it refers to.

    Unlike its pickle, this is the same in every process, and wherever in its script the function stands.
    """
    try:
        return digest_of(repr(_described(function, ())).encode(errors="replace"))
    except (RecursionError, ValueError):
        # The pickle may differ with no cause, which at worst repeats a task.
        return digest_of(cloudpickle.dumps(function))


def _described(value: Any, within: tuple[int, ...]) -> Any:
    """Return a value as plain data. What a module holds counts by name, as its file is hashed anyway."""
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if id(value) in within:
        return "recursion"
    inner = functools.partial(_described, within=(*within, id(value)))
    match value:
        case ModuleType():
            return value.__name__
        case list() | tuple():
            return list(map(inner, value))
        case set() | frozenset():
            return sorted(repr(inner(item)) for item in value)
        case Mapping():
            return inner(list(value.items()))
        case functools.partial():
            return inner([value.func, value.args, value.keywords])
        case MethodType():
            return inner([value.__func__, value.__self__])
        case staticmethod() | classmethod():
            return inner(value.__func__)
        case property():
            return inner(value.fget)
        case CodeType():
            return inner([value.co_code, value.co_consts, value.co_names])
        case FunctionType() if _is_in_no_module(value):
            used = {n: value.__globals__[n] for n in _names_in(value.__code__) if n in value.__globals__}
            cells = inspect.getclosurevars(value).nonlocals
            return inner([value.__code__, value.__defaults__, value.__kwdefaults__, cells, used])
        case type() if _is_in_no_module(value):
            own = {n: v for n, v in vars(value).items() if n[0] != "_" or isinstance(v, FunctionType)}
            return inner([value.__bases__, own])
        case FunctionType() | type():
            return value.__module__, value.__qualname__, inner(getattr(value, "__wrapped__", None))
    # Any other object is what pickle would build it from.
    try:
        recipe = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except (TypeError, pickle.PicklingError):
        return type(value).__qualname__
    parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return inner([parts, getattr(value, "__wrapped__", None)])


def _is_in_no_module(value: FunctionType | type) -> bool:
    """Return whether a function or a class is a script's own, or was made by a function."""
    return value.__module__ == "__main__" or "<" in value.__qualname__


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _pickle(function: Callable[..., Any], by_value: list[ModuleType]) -> bytes:
    already = cloudpickle.list_registry_pickle_by_value()
    registered = []
    for module in by_value:
        with contextlib.suppress(ValueError):
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                registered.append(module)
    try:
        pickled: bytes = cloudpickle.dumps(function)
    except Exception as error:
        raise StudyError(
            f"the simulation can't be sent to a worker process ({loading.describe(error)}); "
            "create open files, locks and connections inside the function"
        ) from None
    finally:
        for module in registered:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
    if len(pickled) > MAX_PICKLE_BYTES:
        raise StudyError(
            f"the simulation and the data it refers to take {len(pickled):,} bytes, and the limit is "
            f"{MAX_PICKLE_BYTES:,}; load the data from a file inside the function"
        )
    return pickled


_INSTALLED = tuple(
    f"{folder}/"
    for path in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(_PACKAGE_FOLDER),
    )
    for folder in (path, str(Path(path).resolve()))
)


def _own_file(module: object) -> Path | None:
    """Return the module's source file if the user wrote it, or None if it is installed."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(file, str) or not file.endswith(".py") or file.startswith(_INSTALLED):
        return None
    return Path(file).resolve() if Path(file).is_file() else None


def _import_root(name: str, path: Path) -> Path | None:
    """Return the folder on `sys.path` from which importing `name` gives this file, or None."""
    parts = name.split(".")
    for root in (Path(entry).resolve() for entry in sys.path):
        if path in (root.joinpath(*parts, "__init__.py"), root.joinpath(*parts[:-1], f"{parts[-1]}.py")):
            return root
    return None


def _is_being_imported(module: ModuleType) -> bool:
    return bool(getattr(module.__spec__, "_initializing", False))


def _comes_from_import_hook(name: str) -> bool:
    """Return whether an import hook supplies the module's package, as for some editable installs."""
    top = name.partition(".")[0]
    specs = (finder.find_spec(top, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    origin = getattr(sys.modules.get(top), "__file__", None)
    return origin is not None and any(spec and spec.origin == origin for spec in specs)


def _can_import(top: str, folder: Path) -> bool:
    return bool(
        top in sys.modules or PathFinder.find_spec(top, [str(folder)]) or importlib.util.find_spec(top)
    )


def _module_files(parts: Sequence[str], roots: Sequence[Path]) -> Iterator[Path]:
    """Yield the files that importing a dotted name would run, from the first of `roots` that has any."""
    for root in roots:
        steps = [root.joinpath(*parts[: end + 1]) for end in range(len(parts))]
        candidates = [path for step in steps for path in (step / "__init__.py", Path(f"{step}.py"))]
        if found := [path for path in candidates if path.is_file()]:
            yield from found
            return


def _imported(path: Path, source: bytes, roots: Sequence[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return  # The error is reported if the module is ever imported.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(alias.name.split("."), roots)
        elif isinstance(node, ast.ImportFrom):
            bases = path.parents[node.level - 1 : node.level] if node.level else roots
            for alias in node.names:
                yield from _module_files([*filter(None, (node.module or "").split(".")), alias.name], bases)


def _check_defined(key: str, path: Path, name: str) -> ast.Module:
    try:
        tree = ast.parse(path.read_bytes(), str(path))
    except (SyntaxError, ValueError, RecursionError) as error:
        line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
        raise StudyError(
            f"simulation.{key}: {path}{line}: {getattr(error, 'msg', error)}; correct it"
        ) from None
    bound = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            bound.add(node.name)
        elif isinstance(node, ast.alias):
            bound.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.Name) and (
            isinstance(node.ctx, ast.Store) or node.id in ("globals", "exec")
        ):
            bound.add(node.id)
    # A star import, `__getattr__`, `globals` or `exec` can define a name that the text doesn't show.
    if not bound & {name.partition(".")[0], "*", "__getattr__", "globals", "exec"}:
        functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        advice = suggest(name, functions) if functions else f"define it there, as `def {name}(...)`"
        raise StudyError(f"simulation.{key}: {path} has no function {name!r}; {advice}")
    return tree
