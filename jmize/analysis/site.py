"""A point to analyse, given as parameters or as a result, which remembers how it was found."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_dense, dense_needs
from jmize.loop.state import Result
from jmize.problem.box import Bounds
from jmize.problem.functions import Function, Functions
from jmize.problem.integers import warn_of_integers
from jmize.problem.layout import Layout
from jmize.problem.objective import Objective
from jmize.solve.options import as_args, with_list_as_array
from jmize.tracing.footprint import check_under_vmap
from jmize.tracing.pytree import pytree, replace, static
from jmize.tracing.types import Array, PyTree


@pytree
class Site:
    """An objective, a point and its bounds."""

    objective: Objective
    leaves: list[Any]
    bounds: Bounds | None
    layout: Layout = static()
    maximize: bool = static()

    @classmethod
    def of(
        cls,
        fn: Function,
        par: PyTree,
        args: Any,
        box: tuple[PyTree, PyTree, PyTree] = (None, None, None),
        *,
        has_aux: bool,
        maximize: bool,
    ) -> "Site":
        """`box` is `lower`, `upper` and `fixed`. Each that is given replaces a result's own."""
        result = par if isinstance(par, Result) else None
        if result is not None and np.ndim(result.status):
            raise ValueError(
                f"This result is a batch of shape {np.shape(result.status)}. Use result.best(), "
                "or apply jax.vmap over the result."
            )
        has_aux = has_aux or (result is not None and result.aux is not None)
        functions = Functions(fn, has_aux=has_aux, maximize=maximize)

        def attempt(par: PyTree) -> Site:
            layout = Layout.of(par)
            with dense_needs() as needs:
                way_out = "Use Hessian-vector products instead."
                check_dense("The Hessian", layout.size, layout.size, way_out)
            leaves, carried = layout.split(par)
            objective = functions.objective(layout, carried, as_args(args))
            check_under_vmap(needs, (objective, leaves))
            if result is None:
                warn_of_integers(functions, layout, par, as_args(args))
                return cls(objective, leaves, Bounds.of(layout, *box), layout, maximize)
            # The solve's own layout has the labels, and is the one that its bounds follow.
            own = result._frame.layout
            bounds = remembered(result, *box)
            return cls(objective, own.split(result.par)[0], bounds, own, maximize)

        return with_list_as_array(attempt, par if result is None else result.par)

    def opened(self) -> tuple[Objective, Array, Array]:
        """The objective with its box, the vector, and which entries are strictly inside."""
        x = self.layout.join(self.leaves)
        if self.bounds is None:
            return self.objective, x, jnp.ones(x.shape, bool)
        box = self.bounds.box(self.layout, x)
        return replace(self.objective, box=box), x, (box.lower < x) & (x < box.upper)

    @property
    def names(self) -> list[str]:
        """Of each entry of the vector, such as "sd", "weights[2]" or a label from pandas."""
        names, paths = [], self.layout.leaf_names
        for slot in self.layout.slots:
            path, axes = paths[slot.position], slot.labels or (None,) * len(slot.shape)
            path = f"par{path}" if path.startswith("[") else path
            entries = [path or "par"] * math.prod(slot.shape)
            for k, index in enumerate(np.ndindex(slot.shape) if slot.shape else ()):
                at = ", ".join(str(a[i] if a else i) for a, i in zip(axes, index, strict=True))
                entries[k] = at if not path and all(axes) else f"{entries[k]}[{at}]"
            parts = (".real", ".imag") if slot.is_complex else ("",)
            names += [entry + part for part in parts for entry in entries]
        return names


def remembered(result: Result, lower: PyTree, upper: PyTree, fixed: PyTree) -> Bounds | None:
    """The bounds that are given, and the result's own for the others."""
    given, own = Bounds.of(result._frame.layout, lower, upper, fixed), result._bounds
    if given is None or own is None:
        return given or own
    sides: Any = zip((lower, upper, fixed), given, own, strict=True)
    return Bounds(*(old if tree is None else new for tree, new, old in sides))
