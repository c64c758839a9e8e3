"""The public names of jmize, described in a form that can be stored and compared."""

import importlib
import inspect

import jmize

MODULES = ("jmize", "jmize.linesearch", "jmize.plot", "jmize.r")
MOVED = {"jmize.solve.progress.Progress": "jmize.Progress", "jmize.r.mize.mize": "jmize.mize"}


def imported(dotted):
    """What `from module import name` gives. The changelog has each name that has moved."""
    dotted = MOVED.get(dotted, dotted)
    module, _, name = dotted.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """The name, kind and default of each parameter. A default that is no literal is "given"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "given"

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed]


def describe(thing):
    """A module has nothing to describe, and `Status` is described by its values."""
    if inspect.ismodule(thing):
        return None
    return {s.name: s.value for s in thing} if thing is jmize.Status else parameters(thing)
