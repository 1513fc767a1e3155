"""Jinja's syntax, changed where it would give a formula another meaning than Python does."""

import itertools
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.parser import Parser


class AmbiguousSignError(jinja2.TemplateSyntaxError):
    """A minus could be a sign, or Jinja's mark for trimming white space."""


def parse_template(environment: jinja2.Environment, source: str) -> nodes.Template:
    """Return the template's syntax tree, or raise `jinja2.TemplateSyntaxError`."""
    if "{{-" in source:
        _refuse_lost_signs(environment, source)
    return _PythonPowerParser(environment, source).parse()


def _refuse_lost_signs(environment: jinja2.Environment, source: str) -> None:
    """Refuse `{{-x}}`, which Jinja renders as plus x. `{{- x }}` and `{{-x-}}` clearly ask for trimming."""
    suspect = None
    for (line, kind, text), (_, next_kind, next_text) in itertools.pairwise(environment.lex(source)):
        if kind == "variable_begin":
            could_be_signed = next_kind in ("name", "integer", "float") or next_text == "("
            suspect = line if text.endswith("-") and could_be_signed else None
        if suspect and next_kind == "variable_end" and not next_text.startswith("-"):
            raise AmbiguousSignError(
                "the minus in {{-x}} trims white space and is no sign; "
                "write {{ -x }} for the negative, or {{- x }} to trim",
                suspect,
            )


class _PythonPowerParser(Parser):
    """In Jinja a sign binds tighter than `**`, and `**` groups from the left. Here both are as in Python."""

    def parse_pow(self) -> nodes.Expr:
        line = self.stream.current.lineno
        signs = []
        while self.stream.current.type in ("add", "sub"):
            signs.append(nodes.Neg if next(self.stream).type == "sub" else nodes.Pos)

        def signed(node: nodes.Expr) -> nodes.Expr:
            for sign in reversed(signs):
                node = sign(node, lineno=line)
            return node

        operand = self.parse_unary(with_filter=False)
        filtered = self.parse_filter_expr(operand)
        if self.stream.skip_if("pow"):
            return signed(nodes.Pow(filtered, self.parse_pow(), lineno=line))
        if filtered is operand:
            return signed(operand)
        # With no power, a filter takes the signed value, as it does in Jinja: `-x | string` is "-1.5".
        first_filter: Any = filtered
        while first_filter.node is not operand:
            first_filter = first_filter.node
        first_filter.node = signed(operand)
        return filtered
