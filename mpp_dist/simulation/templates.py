"""Renders the case's `*.j2` files and the command line with strict, sandboxed Jinja."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import jinja2
from jinja2 import meta, nodes
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment

from mpp_dist.evaluation import Trial, round_real
from mpp_dist.formats.encodings import decode
from mpp_dist.formats.formulas.arithmetic import FUNCTIONS
from mpp_dist.formats.formulas.formula_set import FormulaSet
from mpp_dist.simulation import shell
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.template_syntax import AmbiguousSignError, parse_template

MAX_TEMPLATE_BYTES = 16 << 20
MAX_RENDERED_BYTES = 256 << 20
_MAX_POWER_BITS = 10_000

_TRIAL_NAMES = ("design", "trial_id", "cores")
_NO_FORMULAS = FormulaSet()
_LONE_TAG = re.compile(
    r"(\{%[-+]?\s*raw\b.*?endraw\s*[-+]?%\})|^[ \t]*(\{%(?:(?!%\})[^\n])*?)([-+]?%\})[ \t]*\n",
    re.MULTILINE | re.DOTALL,
)


class _TemplateReal(float):
    """A float that keeps every digit in arithmetic, but prints with 12, even in a list, `join` or `~`."""

    def __repr__(self) -> str:
        if not math.isfinite(self):
            raise ValueError(f"a value is {float(self)}")
        return repr(round_real(float(self)))

    __str__ = __repr__


class _TemplateList(list[Any]):
    """A variable that is a list. Python's `*` would repeat it, where its user means to scale its items."""

    def __mul__(self, _: Any) -> NoReturn:
        raise ValueError("a list can't be multiplied; multiply each of its items in a {% for %} loop")

    __rmul__ = __mul__


class _TemplateDesign(dict[str, Any]):
    """The variables. A formula can be looked up here too, but a loop over the design leaves it out."""

    _formulas: Mapping[str, Any]

    def __missing__(self, name: str) -> Any:
        return self._formulas[name]


def _for_template(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _TemplateList(map(_real, value)) if isinstance(value, list) else _real(value)
        for name, value in values.items()
    }


def _real(value: Any) -> Any:
    if isinstance(value, complex):
        raise ValueError("a negative number was raised to a fractional power")
    return _TemplateReal(value) if isinstance(value, float) else value


def _returning_reals(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        return _real(function(*arguments, **options))

    return wrapped


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or (callable(value) and not isinstance(value, jinja2.Undefined)):
        raise ValueError(f"{{{{ }}}} gives {value!r}, not a value")
    return str(_real(value))


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset(("+", "-", "*", "/", "//", "%", "**"))
    intercepted_unops = frozenset(("+", "-"))

    def __init__(self, finalize: Callable[[Any], str], newline: Any = "\n") -> None:
        super().__init__(
            undefined=jinja2.StrictUndefined,
            # With the context, Jinja calls it for every `{{ }}` as it renders, and never for plain text.
            finalize=jinja2.pass_context(lambda _, value: finalize(value)),
            # Folding constants would write them into the compiled template with only 12 digits.
            optimized=False,
            keep_trailing_newline=True,
            newline_sequence=newline,
            # OpenFOAM's dictionaries and the shell both use `{#`, so Jinja's comments are disabled.
            comment_start_string="\0{#",
        )
        self.filters = {name: _returning_reals(function) for name, function in self.filters.items()}
        self.globals = {"range": self.globals["range"], "namespace": self.globals["namespace"], **FUNCTIONS}
        self.globals["pi"] = _TemplateReal(math.pi)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        whole_power = operator == "**" and isinstance(left, int) and isinstance(right, int)
        if whole_power and (left.bit_length() - 1) * max(right, 0) > _MAX_POWER_BITS:
            raise OverflowError("a power is too large")
        return _real(super().call_binop(context, operator, left, right))

    def call_unop(self, context: Context, operator: str, arg: Any) -> Any:
        return _real(super().call_unop(context, operator, arg))

    def call(self, context: Context, function: Any, /, *arguments: Any, **options: Any) -> Any:
        return _real(super().call(context, function, *arguments, **options))


class _Template:
    """A parsed template. A mistake in its text raises SimulationError, which names the line."""

    def __init__(self, name: str, source: str, environment: _Sandbox, formulas: FormulaSet) -> None:
        self.name = name
        self._formulas = formulas
        self._environment = environment
        try:
            self._tree = parse_template(environment, source)
            self._template = environment.from_string(self._tree)
        except AmbiguousSignError as error:
            raise SimulationError(f"template error in {name}, line {error.lineno}: {error.message}") from None
        except jinja2.TemplateSyntaxError as error:
            raise SimulationError(
                f"template error in {name}, line {error.lineno}: {str(error.message).rstrip('.')}; "
                "braces that are the solver's own go between {% raw %} and {% endraw %}"
            ) from None
        except (RecursionError, SyntaxError):
            raise SimulationError(f"template error in {name}: it is nested too deeply") from None
        if other := self._tree.find((nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends)):  # type: ignore[arg-type]
            raise SimulationError(
                f"template error in {name}, line {other.lineno}: a template can't load another; "
                "use the solver's own include"
            )

    def uses(self) -> dict[str, int]:
        """Return the names that a design has to supply, each with the first line that uses it."""
        # A variable may be called `min` or `cores`, so only what is never a variable is left out.
        free = meta.find_undeclared_variables(self._tree) | set(self._environment.globals)
        found = [(node.name, node.lineno) for node in self._tree.find_all(nodes.Name) if node.name in free]
        return dict(reversed(found + list(self._design_keys())))

    def unknown(self, variables: Mapping[str, object]) -> dict[str, int]:
        known = {*variables, *self._formulas.exact, *_TRIAL_NAMES, *self._environment.globals}
        return {name: line for name, line in self.uses().items() if name not in known}

    def _design_keys(self) -> Iterator[tuple[str, int]]:
        for item in self._tree.find_all(nodes.Getitem):
            if item.node == nodes.Name("design", "load") and isinstance(item.arg, nodes.Const):
                yield str(item.arg.value), item.lineno
        for member in self._tree.find_all(nodes.Getattr):
            if member.node == nodes.Name("design", "load") and not hasattr(dict, member.attr):
                yield member.attr, member.lineno

    def _render(self, trial: Trial, cores: int) -> str:
        design = _TemplateDesign(_for_template(trial.design))
        pieces, size = [], 0
        try:
            known = design._formulas = _for_template(self._formulas.exact_values(trial.design))
            for piece in self._template.generate(
                {"design": design, "trial_id": trial.id, "cores": cores} | design | known
            ):
                pieces.append(piece)
                if (size := size + len(piece)) > MAX_RENDERED_BYTES:
                    raise ValueError(f"it renders to more than {MAX_RENDERED_BYTES:,} bytes")
        except Exception as error:
            raise SimulationError(f"template error in {self.name}{_line_of(error)}: {error}") from None
        return "".join(pieces)


class FileTemplate(_Template):
    """A template for a file. Bytes outside the marks are kept as they are, whatever their code page."""

    def __init__(self, name: str, data: bytes, formulas: FormulaSet = _NO_FORMULAS) -> None:
        try:
            text = decode(data, "keep")
        except UnicodeDecodeError as error:
            raise SimulationError(
                f"template error in {name}: it is damaged {error.encoding}; save it as UTF-8"
            ) from None
        # To many solvers a blank line means something, so a line with only a {% tag %} leaves none. Its
        # line break moves inside the tag, which keeps the line numbers of messages right.
        source = _LONE_TAG.sub(lambda tag: tag[1] or f"{tag[2]}\n{tag[3]}", text.replace("\r\n", "\n"))
        super().__init__(name, source, _Sandbox(_text, "\r\n" if "\r\n" in text else "\n"), formulas)

    def render(self, trial: Trial, cores: int) -> bytes:
        return self._render(trial, cores).encode("utf-8", "surrogateescape")


class CommandTemplate(_Template):
    """A template for a command. Each value is quoted as literal text, inside the user's quotes or not."""

    def __init__(self, line: str, formulas: FormulaSet = _NO_FORMULAS) -> None:
        super().__init__("the command", line, _Sandbox(self._marked), formulas)

    @staticmethod
    def _marked(value: Any) -> str:
        """Mark a value for quoting with NULs, which no command can hold. A macro's own NULs are removed."""
        return "\0" + _text(value).replace("\0", "") + "\0"

    def render(self, trial: Trial, cores: int) -> str:
        line = ""
        for position, piece in enumerate(self._render(trial, cores).split("\0")):
            line += shell.quote(piece, after=line) if position % 2 else piece
        return line


def _line_of(error: Exception) -> str:
    line, frames = "", error.__traceback__
    while frames:
        if frames.tb_frame.f_code.co_filename == "<template>":
            line = f", line {frames.tb_lineno}"
        frames = frames.tb_next
    return line
