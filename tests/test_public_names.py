"""The released surface. A later release may add lines to the fixture, and may not remove or change one."""

import inspect
import re
import types
from pathlib import Path

import attrs

import ccactors as cc
from ccactors import cli

PINNED = Path(__file__).parent / "fixtures" / "public-names.txt"


def arguments(function):
    found = inspect.signature(function).parameters.values()
    bare = [
        each.replace(annotation=each.empty)
        for each in found
        if not each.name.startswith(("self", "cls", "_"))
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def surface(name, value):
    if isinstance(value, types.ModuleType):
        for member in sorted(value.__all__):
            yield from surface(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield name + arguments(value)
    elif not isinstance(value, type) or issubclass(value, BaseException | cc.Trace):
        yield name
    else:
        built = attrs.has(value) or issubclass(value, tuple) or "__init__" in vars(value)
        yield name + (arguments(value) if built and not getattr(value, "_is_protocol", False) else "")
        for member, method in sorted(vars(value).items()):
            if not member.startswith("_") and inspect.isfunction(
                method := getattr(method, "__func__", method)
            ):
                yield f"{name}.{member}{arguments(method)}"


def flags():
    (commands,) = (action.choices for action in cli._parser()._actions if action.choices)
    for name, parser in sorted(commands.items()):
        yield from sorted(
            f"ccactors {name} {flag}" for action in parser._actions for flag in action.option_strings
        )


def test_the_trace_has_its_documented_members():
    members = "events spans utilisation staleness mean_staleness waste complete to_csv to_chrome"
    assert set(members.split()) <= set(dir(cc.Trace))


def test_the_public_surface_is_the_pinned_one():
    assert [*surface("cc", cc), *flags()] == PINNED.read_text(encoding="utf-8").splitlines()
