"""Finds the causes of warnings, and the opening words of failures' reasons, in the package's source.

It looks at the places where a message is handed over, and follows names and calls within the same module
back to the text. A part of the text that varies becomes `{}`.
"""

import ast
import re

_CALLS = re.compile(
    r"(.*\.)?(Warned|(Simulation|Output|Read|TimedOut)Error|warnings\.(add|add_row|setdefault))"
)
_DICTS = re.compile(r"(.*[._])?(warnings|found)")
_FLAW = re.compile(r"[a-z-]+( \w+){1,3}")
_WORDS = 4


def causes_in(source, *, is_reader=False):
    """Return the opening words of each message in a module. Readers also pass on (cause, detail) pairs."""
    module = ast.parse(source)
    nodes = list(ast.walk(module))
    texts = {text for node in nodes for found in _messages(node) for text in _texts(found, nodes, set())}
    if is_reader:
        pairs = [node.elts for node in nodes if isinstance(node, ast.Tuple) and len(node.elts) == 2]
        firsts = [first.value for first, _ in pairs if isinstance(first, ast.Constant)]
        texts |= {first for first in firsts if isinstance(first, str) and _FLAW.fullmatch(first)}
    return {opening for text in texts if (opening := _opening(text))}


def _opening(text):
    words = re.split(r"[:;,(]| for output", text)[0].split()[:_WORDS]
    # A message that starts with a varying part passes on one that was written elsewhere.
    return " ".join(words) if words and not words[0].startswith("{}") else None


def _messages(node):
    """Return the expressions that this node hands over as a cause or a reason."""
    match node:
        case ast.Call(func=function, args=arguments, keywords=keywords):
            name = ast.unparse(function)
            if name == "Outcome":
                return [keyword.value for keyword in keywords if keyword.arg == "reason"]
            if name == "self._call":  # The runner puts this argument before the user's exception.
                return arguments[2:]
            return arguments[:1] if _CALLS.fullmatch(name) else []
        case ast.Subscript(value=table, slice=key, ctx=ast.Store()) if _DICTS.fullmatch(ast.unparse(table)):
            return [key]
        case ast.FunctionDef(returns=returns) if returns and ast.unparse(returns) == "dict[str, str]":
            values = [each.value for each in ast.walk(node) if isinstance(each, ast.Return)]
            keys = [key for value in values if isinstance(value, ast.Dict) for key in value.keys]
            # Such a function may also return environment variables, whose names have no spaces.
            return [key for key in keys if isinstance(key, ast.Constant) and " " in key.value]
    return []


def _texts(node, nodes, seen):
    """Return the texts that an expression may start with."""
    if id(node) in seen:
        return set()
    seen.add(id(node))
    match node:
        case ast.Constant(value=str(text)):
            return {text}
        case ast.JoinedStr(values=[ast.FormattedValue(value=first), *_]):
            sources = [first]
        case ast.JoinedStr(values=parts):
            return {"".join(part.value if isinstance(part, ast.Constant) else "{}" for part in parts)}
        case ast.IfExp(body=one, orelse=other):
            sources = [one, other]
        case ast.BoolOp(values=sources):
            pass
        case ast.BinOp(left=left):
            sources = [left]
        case ast.Name(id=name):
            sources = [value for each in nodes for value in _assigned(each, name)]
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=arguments):
            called = [each for each in nodes if isinstance(each, ast.FunctionDef) and each.name == name]
            returns = [each for body in called for each in ast.walk(body) if isinstance(each, ast.Return)]
            sources = [*arguments[:1], *(each.value for each in returns)] if called else []
        case _:
            sources = []
    return {text for source in sources for text in _texts(source, nodes, seen)}


def _assigned(node, name):
    match node:
        case ast.Assign(targets=[ast.Name(id=target)], value=value) if target == name:
            return [value]
        case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
            return [value for each, value in zip(targets, values, strict=False) if ast.unparse(each) == name]
    return []
