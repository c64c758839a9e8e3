"""Packages that only some features need."""

import importlib
from typing import Any

_EXTRAS = {
    "drjit": "fused",
    "matplotlib": "plot",
    "pandas": "pandas",
    "tqdm": "progress",
    "optax": "optax",
    "orbax": "orbax",
}


def need(module: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}: install it, or jmize's `{_EXTRAS[package]}` extra."
        ) from error
