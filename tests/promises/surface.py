"""Everything that a program can call, as a table of names and their parameters."""

import inspect

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_lbb as lbb
from pyomo_lbb.cli.parser import build_parser

TRANSFORMATIONS = (
    "lbb.relax",
    "lbb.reformulate",
    "lbb.convexify",
    "lbb.linearize",
    "lbb.spanning_set",
)


def parameters(function):
    """Each one's kind, its default, and its place if it can be passed by position."""
    found = inspect.signature(function).parameters.values()
    return {
        p.name: [p.kind.name, repr(p.default), place if p.kind == p.POSITIONAL_OR_KEYWORD else None]
        for place, p in enumerate(found)
    }


def surface():
    table = {}
    for module in (lbb, lbb.qspp, lbb.generators):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            table[label] = parameters(item) if inspect.isfunction(item) else {}
            if inspect.isclass(item) and issubclass(item, BaseException):
                table[label] = {base.__name__: "base" for base in item.__mro__}
            elif inspect.isclass(item) and issubclass(item, str):
                table[label] = {member.name: member.value for member in item}
            elif inspect.isclass(item):
                table[label] = parameters(item)
                for member, value in inspect.getmembers(item):
                    if member[0] != "_":
                        table[f"{label}.{member}"] = parameters(value) if callable(value) else {}
    table["a BQP"] = {name: "member" for name in dir(lbb.BQP([[1]])) if name[0] != "_"}
    for name in TRANSFORMATIONS:
        plugin = pyo.TransformationFactory(name)
        table[name] = {key: repr(value) for key, value in plugin.CONFIG.items()}
        for member in dir(plugin):
            if member.startswith("get_"):
                table[f"{name}.{member}"] = parameters(getattr(plugin, member))
    table["solver"] = dict.fromkeys(SolverFactory("lbb").CONFIG, "option")
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        flags = ((flag, action) for action in parser._actions for flag in action.option_strings)
        for flag, action in flags:
            choices = dict.fromkeys(action.choices or (), "choice")
            table[f"pyomo-lbb {command} {flag}"] = {"default": repr(action.default), **choices}
    return table
