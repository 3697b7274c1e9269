"""Describes what a program can be written against, as plain data.

A release adds its own description, and an old one is never written again:
`python -m tests.released.surface > tests/fixtures/surface-VERSION.json`.
"""

import argparse
import dataclasses
import inspect
import json
import sys
import tempfile
from functools import cache
from pathlib import Path

import keras
import tensorflow as tf

import cdlkeras
from cdlkeras.cli.arguments import build_parser
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service

FIXTURE_MODELS = ("sdae", "dense")


def spelled(default):
    """A function's own `repr` holds its address, which differs in every process."""
    return default.__qualname__ if inspect.isfunction(default) else repr(default)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else spelled(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def members(cls, inherited=False):
    """Public methods with their parameters, and other attributes as None."""
    ours = [base for base in cls.__mro__ if inherited or base.__module__.startswith("cdlkeras")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    by_name = {}
    for name in sorted(names):
        if name == "__init__" or not name.startswith("_"):
            value = getattr(cls, name, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            by_name[name] = parameters(value) if is_method else None
    return by_name


def python_names(inherited=False):
    by_path = {}
    for module in (cdlkeras, cdlkeras.layers, cdlkeras.callbacks):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            by_path[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                by_path |= {
                    f"{path}.{member}": what for member, what in members(value, inherited).items()
                }
    return by_path


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            (action.option_strings or [action.dest])[-1]: {
                "nargs": action.nargs,
                "type": getattr(action.type, "__name__", None),
                "choices": action.choices and list(action.choices),
                "default": action.default,
                "required": action.required,
            }
            for action in parser._actions
        }
        for command, parser in commands.choices.items()
    }


@cache
def serving_signatures(path):
    def described(specs):
        return {name: [spec.dtype.name, spec.shape.as_list()] for name, spec in specs.items()}

    with tempfile.TemporaryDirectory() as folder:
        cdlkeras.load(path).export(folder)
        return {
            name: [
                described(function.structured_input_signature[1]),
                described(function.structured_outputs),
            ]
            for name, function in tf.saved_model.load(folder).signatures.items()
        }


@cache
def routes(path):
    """The fields that each route takes, whether each is required, and those of its reply."""
    with tempfile.TemporaryDirectory() as folder:
        api = create_app(Service(Path(path), Path(folder, "journal"), False), None).openapi()

    def fields(schema, prefix=""):
        if "$ref" in schema:
            schema = api["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        by_route = {}
        for inner in (*schema.get("anyOf", ()), *filter(None, [schema.get("items")])):
            by_route |= fields(inner, prefix)
        for name, inner in schema.get("properties", {}).items():
            by_route[prefix + name] = name in schema.get("required", ())
            by_route |= fields(inner, f"{prefix}{name}.")
        return by_route

    def body(part):
        return fields(part.get("content", {}).get("application/json", {}).get("schema", {}))

    return {
        f"{method.upper()} {route}": {
            "takes": {
                parameter["name"]: parameter["required"]
                for parameter in operation.get("parameters", ())
            }
            | body(operation.get("requestBody", {})),
            "gives": sorted(body(operation["responses"]["200"])),
        }
        for route, methods in api["paths"].items()
        for method, operation in methods.items()
    }


def records(model):
    """The fields of the named tuples that answers come in. Programs unpack them."""
    explanation = model.explain("u1", "b1")
    answers = [model.recommend("u1")[0], model.likely_users("b1")[0], explanation]
    return {type(x).__name__: list(x._fields) for x in (*answers, explanation.reasons[0])}


def registered():
    return sorted(name for name in keras.saving.get_custom_objects() if name.startswith("cdlkeras"))


if __name__ == "__main__":
    paths = {name: f"tests/fixtures/format1-{name}.keras" for name in FIXTURE_MODELS}
    surface = {
        "python": python_names(),
        "flags": flags(),
        "serving": {name: serving_signatures(path) for name, path in paths.items()},
        "routes": routes(paths["sdae"]),
        "records": records(cdlkeras.load(paths["sdae"])),
        "registered": registered(),
    }
    parts = (
        f"{json.dumps(kind)}: "
        + (
            "{\n"
            + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
            + "}"
            if isinstance(section, dict)
            else json.dumps(section)
        )
        for kind, section in surface.items()
    )
    sys.stdout.write("{\n" + ",\n".join(parts) + "\n}\n")
