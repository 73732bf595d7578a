"""The public interface as plain data: every signature, attribute and flag."""

import inspect

import torch
import typer

import torch_trpca as trpca
from torch_trpca.cli._commands import app

MODULES = {"": trpca, "kernels.": trpca.kernels, "datasets.": trpca.datasets}
_SPECIAL = ("__call__", "__getitem__")


def public_names():
    return {
        prefix + name: getattr(module, name)
        for prefix, module in MODULES.items()
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def own_members(kind):
    """A class's public members, without those that it inherits from other libraries."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_trpca.")]
    names = {name for base in ours for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_") or name in _SPECIAL)


def _signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures(instances):
    """Each public function's and method's parameters. `instances` adds classes with no name."""
    names = public_names()
    found = {name: _signature(item) for name, item in names.items() if name != "ConvergenceWarning"}
    kinds = {item for item in names.values() if inspect.isclass(item)} | set(map(type, instances))
    for kind in kinds:
        for member in own_members(kind):
            if inspect.isfunction(item := getattr(kind, member)) or inspect.ismethod(item):
                found[f"{kind.__name__}.{member}"] = _signature(item)
    # Only solvers make results, so that constructor is no part of the contract.
    return {name: found[name] for name in sorted(found) if name != "Result"}


def attributes(obj):
    own = set(getattr(obj, "__dict__", ())) - set(vars(torch.nn.Module()))
    return sorted({name for name in own if name[0] != "_"} | set(own_members(type(obj))))


def flags():
    """Per command, each way to spell an argument, with whether it takes a value and its default."""
    return {
        name: {
            spelling: [bool(getattr(p, "is_flag", False)), p.required, repr(p.default)]
            for p in command.params
            for spelling in p.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
