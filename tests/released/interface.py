"""Describes what programs can rely on, as a flat table of facts.

To record a release, run this file with that release installed: `python interface.py > COMMIT.json`.
That leaves out the attributes and methods that are internal: those that are new, and that the manual lacks.
"""

import dataclasses
import enum
import inspect
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import httpx
import pydantic
import typer

import mpp_dist
import mpp_dist.benchmarks
from mpp_dist.cli.app import app
from mpp_dist.study import Study
from mpp_dist.study.outputs import OutputSource

REQUIRED = "(required)"


def describe():
    return dict(sorted([*python_names(), *study_keys(), *commands(), *routes()]))


def python_names():
    for module in (mpp_dist, mpp_dist.benchmarks):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, "name"
            if inspect.isclass(thing):
                yield from members(path, thing)
            elif callable(thing):
                yield from parameters(path, thing)
            elif isinstance(thing, Mapping):
                yield from ((f"{path}[{key}]", "name") for key in thing)


def members(path, kind):
    if issubclass(kind, Exception):
        yield from ((f"{path} is a {base.__name__}", "name") for base in kind.__mro__[1:])
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields += getattr(kind, "model_fields", [])
    yield from ((f"{path}.{name}", "name") for name in fields)
    yield from parameters(path, kind.__init__)
    for name in dir(kind):
        if not name.startswith("_") and name not in (*fields, *dir(pydantic.BaseModel)):
            yield f"{path}.{name}", "name"
            if inspect.isfunction(method := getattr(kind, name)):
                yield from parameters(f"{path}.{name}", method)


def parameters(path, function):
    for index, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{path}({each.kind.name})", "name"
            continue
        # A bare object stands for "not given", and its repr holds an address.
        is_required = each.default is each.empty or type(each.default) is object
        default = "a function" if inspect.isfunction(each.default) else repr(each.default)
        yield f"{path}({name})", REQUIRED if is_required else default
        if each.kind != each.KEYWORD_ONLY:
            yield f"{path}({name}) position", index


def study_keys():
    tables = {"": Study, "outputs.NAME.": OutputSource}
    for name, field in Study.model_fields.items():
        for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel) and kind is not OutputSource:
                tables["" if name == "problem" else f"{name}."] = kind
    for prefix, model in [("", Study), *tables.items()]:
        for name, field in model.model_fields.items():
            if not field.exclude:
                default = REQUIRED if field.is_required() else repr(field.default)
                yield f"study key {prefix}{field.alias or name}", default


def commands():
    main = typer.main.get_command(app)
    for path, command in [("mpp", main), *((f"mpp {name}", each) for name, each in main.commands.items())]:
        yield path, "name"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            default = each.default.value if isinstance(each.default, enum.Enum) else each.default
            flags = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            yield from ((f"{path} {flag}", REQUIRED if each.required else repr(default)) for flag in flags)


def routes():
    schema = openapi_schema()
    for path, methods in schema["paths"].items():
        for method, operation in methods.items():
            yield f"{method.upper()} {path}", "name"
            for each in operation.get("parameters", []):
                default = REQUIRED if each["required"] else repr(each["schema"].get("default"))
                yield f"{method.upper()} {path} ?{each['name']}", default
    for name, body in schema["components"]["schemas"].items():
        yield from ((f"JSON {name}.{key}", "name") for key in body.get("properties", {}))


def openapi_schema():
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "mpp_dist",
            "serve",
            folder,
            "--host=127.0.0.1",
            "--port=0",
            "--slots=1",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                link = service.stdout.readline().strip().replace("/?", "/openapi.json?")
                return httpx.get(link, trust_env=False, timeout=60).raise_for_status().json()
            finally:
                service.terminate()


def without_internals(facts):
    here = Path(__file__).parent
    released = {
        fact for file in here.glob("*.json") if file.stat().st_size for fact in json.loads(file.read_text())
    }
    manual = "".join(page.read_text() for page in (here.parents[1] / "docs/reference").glob("*.md"))
    documented = set(re.findall(r"[`.](\w+)(?=[`(\[])", manual))

    def is_internal(fact):
        member = re.match(r"mpp_dist\.[A-Z]\w*\.(\w+)", fact)
        return member and member[0] not in released and member[1] not in documented

    return {fact: value for fact, value in facts.items() if not is_internal(fact)}


if __name__ == "__main__":
    print(json.dumps(without_internals(describe()), indent=0))
