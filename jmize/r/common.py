"""What the R interfaces share: parameter vectors, control lists, results and errors."""

import collections
import dataclasses
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.core.box import Bounds, Box
from jmize.core.budget import Counts
from jmize.core.functions import Function, Functions
from jmize.core.host import HostFunction
from jmize.core.layout import Layout, is_number_list
from jmize.core.objective import Objective, Point
from jmize.core.pytree import pytree, replace, static
from jmize.core.types import Array, PyTree, Scalar
from jmize.core.validation import check_size, is_traced, unknown
from jmize.solve.options import as_args

EPS = 2.0**-52
"""R's machine epsilon. R's constants keep their values in float32."""
SQRT_EPS = 2.0**-26


@dataclasses.dataclass(frozen=True)
class Shape:
    """The map between `par` and R's plain vector. A list is an array; a dict keeps its order."""

    layout: Layout

    @classmethod
    def of(cls, par: PyTree, *, discrete: bool = False) -> "Shape":
        """Read the shape of `par`."""
        layout = Layout.of(_ordered(par, par), discrete=discrete)
        if layout.carried or layout.constants:
            layout = Layout.of(jax.tree.map(_as_float, _ordered(par, par)))
        return cls(layout)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.layout.size

    @property
    def names(self) -> list[str] | None:
        """The keys, if `par` is a dict of numbers."""
        tree = self.layout.treedef.unflatten([0] * self.layout.treedef.num_leaves)
        named = isinstance(tree, dict) and all(slot.shape == () for slot in self.layout.slots)
        return list(tree) if named and len(tree) == self.size else None

    def tree(self, x: Any) -> PyTree:
        """`par` for a vector."""
        tree = self.layout.unflatten(x)
        return dict(tree) if type(tree) is collections.OrderedDict else tree

    def vector(self, value: PyTree, name: str, *, repeat: bool = False) -> Array:
        """A tree like `par`, or a plain vector of its length; with `repeat`, also one number."""
        if isinstance(value, Mapping):
            template = self.tree(np.zeros(self.size))
            if not isinstance(template, dict) or set(value) != set(template):
                raise ValueError(f"{name} must have the names of par; got {list(value)}.")
            value = _ordered(value, template)
        pieces = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(_as_array(value))]
        flat = pieces[0] if len(pieces) == 1 else jnp.concatenate([jnp.zeros(0), *pieces])
        if flat.size != self.size and not (repeat and flat.size == 1):
            raise ValueError(f"{name} must have length {self.size}, as par has; got {flat.size}.")
        return jnp.broadcast_to(flat.astype(self.layout.dtype), (self.size,))

    def box(self, lower: PyTree, upper: PyTree) -> Box:
        """The bounds as vectors; `None`, also as an entry, is no bound."""

        def side(value: PyTree, name: str, absent: float) -> Array:
            if isinstance(value, Mapping) and set(value) <= set(self.names or ()):
                value = {key: value.get(key) for key in self.names or ()}
            filled = jax.tree.map(
                lambda v: absent if v is None else v, value, is_leaf=lambda v: v is None
            )
            return self.vector(filled, name, repeat=True)

        # Constant bounds stay concrete under jit, so that they can be checked.
        with jax.ensure_compile_time_eval():
            return Box(side(lower, "lower", -np.inf), side(upper, "upper", np.inf))

    def check_box(self, box: Box) -> None:
        """Refuse bounds that are known to hold no point."""
        Bounds.of(Layout.of(self.layout.vector), box.lower, box.upper, None)


def _as_array(value: PyTree) -> PyTree:
    is_list = is_number_list(value) or (type(value) in (list, tuple) and not value)
    if not is_list:
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _as_float(leaf: Any) -> Any:
    try:
        return leaf * 1.0
    except TypeError:
        raise TypeError(f"par must hold numbers; got {leaf!r}.") from None


def _ordered(value: PyTree, like: PyTree) -> PyTree:
    if isinstance(value, Mapping):
        return collections.OrderedDict((key, _as_array(value[key])) for key in like)
    return _as_array(value)


def is_bounded(box: Box) -> bool:
    """Whether any bound is finite, or might be."""
    return is_traced(box) or bool(np.isfinite(box.lower).any() or np.isfinite(box.upper).any())


class Scaling(NamedTuple):
    """The solver sees `factor * fn(parscale * x)`, with `stand_in` for a non-finite value."""

    parscale: Scalar = 1.0
    factor: Scalar = 1.0
    stand_in: Scalar = None
    box: Box | None = None

    def unscaled(self, x: Array) -> Array:
        """The user's point, which rounding must not take out of the box."""
        x = self.parscale * x
        if self.box is None:
            return x
        return x + jax.lax.stop_gradient(self.box.clip(x) - x)


def objective_of(
    shape: Shape, args: Any, scaling: Scaling | None = None, **functions: Any
) -> Objective:
    """The objective on R's plain vector, counted as R counts, from `fn`, `gr`, `fg`, `hs`, `hi`."""
    p, factor, stand_in, _ = scaling or Scaling()

    def value(f: Any) -> Any:
        if not hasattr(f, "dtype") and not isinstance(f, int | float):
            return f  # The caller reports what is wrong with it.
        f = f if scaling is None else factor * f
        if stand_in is None:
            return f
        return jnp.where(
            jnp.isfinite(f), f, jnp.minimum(stand_in, jnp.finfo(shape.layout.dtype).max)
        )

    def gradient(g: Any) -> Array:
        g = shape.vector(g, "The gradient")
        return g if scaling is None else factor * p * g

    def both(result: Any) -> Any:
        f, g = (result["fn"], result["gr"]) if isinstance(result, Mapping) else result
        return value(f), gradient(g)

    def hessian(h: Any) -> Array:
        h = as_matrix_like(shape, h)
        return h if scaling is None else factor * h * (p * p if h.ndim == 1 else jnp.outer(p, p))

    def on_vector(function: Function, finish: Callable[[Any], Any]) -> Function:
        return lambda x, *args: finish(
            function(shape.tree(x if scaling is None else scaling.unscaled(x)), *args)
        )

    host = functions.get("fn")
    if isinstance(host, HostFunction) and functions.get("gr") is None:
        functions["gr"] = "central" if host.gr is None else host.gradient
    finishes = {"fn": value, "gr": gradient, "fg": both, "hs": hessian, "hi": hessian}
    wrapped: dict[str, Any] = {
        name: on_vector(function, finishes[name]) if callable(function) else function
        for name, function in functions.items()
    }
    layout = Layout.of(shape.layout.vector)
    objective = Functions(wrapped.pop("fn", None), **wrapped).objective(layout, [], as_args(args))
    return replace(objective, nominal_counts=True)


def as_matrix_like(shape: Shape, h: Any) -> Array:
    """A Hessian given as an array, nested lists or a dict of dicts."""
    if isinstance(h, Mapping):
        return jnp.stack(
            [shape.vector(h[name], "A row of the Hessian") for name in shape.names or ()]
        )
    return jnp.atleast_1d(jnp.asarray(h))


def read_control(
    control: Mapping[str, Any] | None, defaults: dict[str, Any], *, strict: bool = True
) -> dict[str, Any]:
    """`defaults`, overridden by `control`, whose keys may be spelled with "." or "_"."""
    if control is not None and not isinstance(control, Mapping):
        raise TypeError(f"control must be a dict; got {control!r}.")
    by_key = {name.lower(): name for name in defaults}
    settings = dict(defaults)
    for given, value in (control or {}).items():
        name = by_key.get(str(given).replace(".", "_").lower())
        if name is None and strict:
            raise ValueError(unknown("control", given, defaults))
        if name is None:
            warn(unknown("control", given, defaults))
        elif value is not None:
            settings[name] = value
    return settings


def whole(name: str, value: Any) -> int:
    """A positive integer, which R users may write as a float."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_size(name, value)
    return int(value)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jmize."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def known(condition: Scalar) -> bool:
    """Whether `condition` is concrete and true anywhere. A traced one cannot raise or warn."""
    return not is_traced(condition) and bool(np.any(condition))


def text_for(code: Scalar, texts: Mapping[Any, Any]) -> Any:
    """The text for a code; for a batch, an array of them."""
    if is_traced(code):
        raise TypeError("This field is text, so read it outside jit and vmap.")
    return np.vectorize(lambda one: texts.get(int(one)), otypes=[object])(np.asarray(code))[()]


def if_known(is_known: Scalar, value: Any) -> Any:
    """`value`, or `None` where R would leave the field out; NaN if that depends on a tracer."""
    if not is_traced(is_known) and not np.any(is_known):
        return None
    return jnp.where(
        jnp.reshape(is_known, np.shape(is_known) + (1,) * (value.ndim - np.ndim(is_known))),
        value,
        jnp.nan,
    )


class Outcome(NamedTuple):
    """How a solver of `optim` or `optimr` ended, in scaled units."""

    point: Point
    counts: Counts
    code: Scalar
    reason: Scalar = 0
    """A key to the solver's messages, or a fault for the front end to report."""
    hessians: Scalar = 0


@pytree
class Record:
    """A result whose fields are attributes, and can be read by name too, as in an R list."""

    _shape: Shape = static()

    _SHOWN: ClassVar[tuple[str, ...]]

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name.replace(".", "_"))
        except AttributeError:
            raise KeyError(name) from None

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        with np.printoptions(precision=6, threshold=6, edgeitems=2):
            values = (
                jax.tree.map(
                    lambda v: np.asarray(v).tolist() if np.size(v) < 7 else np.asarray(v),
                    self[name],
                )
                for name in self._SHOWN
            )
            fields = ", ".join(
                f"{name}={value!r}" for name, value in zip(self._SHOWN, values, strict=True)
            )
        return f"{type(self).__name__}({fields})"


@pytree
class Located(Record):
    """A result that reports a point."""

    _x: Array

    @property
    def par(self) -> PyTree:
        """The point, with the structure of the start."""
        return self._shape.tree(self._x)


@jax.tree_util.register_pytree_node_class
class NamedMatrix(dict[str, dict[str, Any]]):
    """A matrix whose axes carry the names of `par`: `h["a"]["b"]`, or `numpy.asarray(h)`."""

    def __init__(self, names: list[str], matrix: Array) -> None:
        super().__init__(
            {a: {b: matrix[..., i, j] for j, b in enumerate(names)} for i, a in enumerate(names)}
        )
        self.matrix, self.shape = matrix, matrix.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.matrix, dtype)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[str, ...]]:
        """For JAX."""
        return (self.matrix,), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: Any) -> "NamedMatrix":
        """For JAX."""
        return cls(list(names), *leaves)


def labelled(shape: Shape, matrix: Array | None) -> Any:
    """The matrix, with names on both axes if `par` has them."""
    return matrix if matrix is None or shape.names is None else NamedMatrix(shape.names, matrix)
