"""CUTEst problems as the sif2jax package defines them, loaded one module at a time.

Importing the whole package takes most of a minute, so its `__init__` files are passed over.
"""

import importlib
import importlib.util
import re
import sys
import types
from pathlib import Path
from typing import Any

FOLDERS = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_quadratic_problems",
    "_constrained_minimisation",
)


def _root() -> Path:
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        if spec is None or spec.origin is None:
            raise ImportError("The CUTEst suites need sif2jax: install jmize's `bench` extra.")
        _bare_package("sif2jax", Path(spec.origin).parent)
    root = Path(sys.modules["sif2jax"].__path__[0]) / "cutest"
    _bare_package("sif2jax.cutest", root)
    return root


def unconstrained() -> list[str]:
    """The names of the problems without bounds that the package offers."""
    return _listed(FOLDERS[0])


def constrained() -> list[str]:
    """Those of the problems that may have general constraints."""
    return sorted({*_listed(FOLDERS[2]), *_listed(FOLDERS[3])})


def _listed(folder: str) -> list[str]:
    listing = (_root() / folder / "__init__.py").read_text()
    return sorted(set(re.findall(r"^    ([A-Z0-9_]+)\(\),", listing, re.MULTILINE)))


def load(name: str) -> Any:
    """The problem with its default size and start: it has `objective`, `y0` and `args`."""
    root = _root()
    for folder in FOLDERS:
        _bare_package(f"sif2jax.cutest.{folder}", root / folder)
        for path in sorted(
            (root / folder).glob("*.py"), key=lambda path: path.stem != name.lower()
        ):
            if f"class {name}(" in path.read_text():
                return getattr(
                    importlib.import_module(f"sif2jax.cutest.{folder}.{path.stem}"), name
                )()
    raise KeyError(f"sif2jax has no problem {name}.")


def _bare_package(name: str, folder: Path) -> None:
    package = sys.modules.setdefault(name, types.ModuleType(name))
    package.__path__ = [str(folder)]
