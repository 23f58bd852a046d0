"""Describe the public interface as JSON values. `python -m tests.interface` prints them."""

import argparse
import dataclasses
import inspect
import json

import spark_bis as bis
from spark_bis.cli.arguments import build_parser


def arguments(function):
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    found = {}
    for name in bis.__all__:
        value = getattr(bis, name)
        if not inspect.isclass(value):
            found[name] = arguments(value)
            continue
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        found[name] = None
        for member in {*vars(value), *(field.name for field in fields)}:
            if not member.startswith("_"):
                method = getattr(value, member, None)
                found[f"{name}.{member}"] = arguments(method) if callable(method) else None
    return found


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"#{positional.index(action)}"]:
                found[f"{command} {flag}"] = {
                    "required": action.required,
                    "values": action.nargs,
                    "default": action.default,
                    "choices": list(action.choices or ()),
                }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted((names() | flags()).items()))
    print("{\n" + ",\n".join(lines) + "\n}")
