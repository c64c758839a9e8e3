"""The record of a run, in a table of fixed size so that it works under `jit` and `vmap`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmize.checks.validation import check_dense, need
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, Scalar, select

if TYPE_CHECKING:
    import pandas

COUNT_COLUMNS = ("iter", "nf", "ng")
LARGEST_STORED_PATH = 2
"""The most parameters for which the iterates are stored too, as they can then be drawn."""

COLUMNS = ("iter", "f", "violation", "g2n", "ginfn", "nf", "ng", "step", "gain", "alpha", "mu")
OPTIONAL_COLUMNS = ("gain", "alpha", "mu")
"""The columns in which a method gives NaN to say that it has no such number."""


def check_table(rows: int) -> None:
    """Refuse a record that would be too long."""
    way_out = "Lower max_iter, or watch the run with a callback instead."
    check_dense("store_progress", rows, len(COLUMNS) - 2 + LARGEST_STORED_PATH, way_out, kept=True)


def _blank(dtype: Any) -> Any:
    """What a table holds in place of a missing number. A NaN would trip `jax.debug_nans`."""
    return jnp.finfo(dtype).min if jnp.issubdtype(dtype, jnp.floating) else -1


class Table(NamedTuple):
    """The stored record: one array for each column, blank in the rows not yet written."""

    columns: dict[str, Array]
    path: Array | None

    @classmethod
    def empty(cls, rows: int, names: tuple[str, ...], x: Array) -> "Table":
        """A table with `rows` rows, for a run whose iterates are like `x`."""
        check_table(rows)
        dtypes = {name: jnp.int32 if name in COUNT_COLUMNS else x.dtype for name in names}
        columns = {name: jnp.full(rows, _blank(dtype), dtype) for name, dtype in dtypes.items()}
        path = jnp.full((rows, x.size), _blank(x.dtype)) if x.size <= LARGEST_STORED_PATH else None
        return cls(columns, path)

    def shown(self) -> "Progress":
        """The table as a `Progress`, with NaN for the blanks."""

        def filled(xp: Any, column: Any) -> Any:
            if not jnp.issubdtype(column.dtype, jnp.floating):
                return column
            return xp.where(column == _blank(column.dtype), np.nan, column)

        with jax.debug_nans(False):
            return Progress(*jax.tree.map(lambda column: through_numpy(filled, column), self))

    def write(
        self, row: Scalar, values: dict[str, Scalar], x: Array, wanted: Scalar = True
    ) -> "Table":
        """Fill a row, if it is `wanted` and the table is long enough."""

        def put(column: Array, value: Scalar) -> Array:
            old = lax.dynamic_index_in_dim(column, row, keepdims=False)
            new = select(wanted & (row < len(column)), jnp.asarray(value, column.dtype), old)
            return lax.dynamic_update_index_in_dim(column, new, row, 0)

        values = values | {
            name: jnp.where(jnp.isnan(values[name]), _blank(x.dtype), values[name])
            for name in OPTIONAL_COLUMNS
            if name in values
        }
        return jax.tree.map(put, self, Table(values, None if self.path is None else x))


@jax.tree_util.register_pytree_node_class
class Progress(dict[str, Any]):
    """The columns of a run's record, by key or as attributes. Row 0 is the start.

    Rows that the run did not reach hold NaN, or -1 in `iter`, `nf` and `ng`.

    >>> import jmize
    >>> res = jmize.minimize(lambda x: x**2, 3.0, store_progress=True, max_iter=20)
    >>> res.progress.f.shape, float(res.progress.f[0])
    ((21,), 9.0)
    """

    path: Any
    """The iterates as flat vectors if there are one or two parameters, else `None`."""

    def __init__(self, columns: dict[str, Any], path: Any = None) -> None:
        super().__init__({name: columns[name] for name in COLUMNS if name in columns})
        self.path = path

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"progress has no column {name!r}; it has {list(self)}.")
        return self[name]

    def tree_flatten(self) -> tuple[Any, None]:
        """Split the record into its columns and path, as JAX's pytree protocol asks."""
        return (dict(self), self.path), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Progress":
        """Rebuild the record from the output of `tree_flatten`."""
        return cls(*children)

    def trimmed(self) -> "Progress":
        """The rows that a single run reached, as NumPy arrays. Call it outside `jit`."""
        reached = np.asarray(self["iter"]) >= 0
        if reached.ndim > 1:
            raise ValueError("This is the progress of a batch; use to_dataframe, or pick one run.")
        return jax.tree.map(lambda column: np.asarray(column)[reached], self)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The rows that were reached, indexed by `iter`; for a batch, by `problem` and `iter`."""
        reached = np.asarray(self["iter"]) >= 0
        columns = {name: np.asarray(column)[reached] for name, column in self.items()}
        if reached.ndim == 1:
            return need("pandas").DataFrame(columns).set_index("iter")
        columns["problem"] = np.nonzero(reached.reshape(-1, reached.shape[-1]))[0]
        return need("pandas").DataFrame(columns).set_index(["problem", "iter"])


def print_row(values: dict[str, Scalar], wanted: Scalar = True) -> None:
    """Print one line from inside a compiled program."""
    jax.debug.callback(_print_row, Progress(values), wanted)


def _print_row(row: Progress, wanted: Any) -> None:
    if wanted:
        known = {name: np.asarray(value).item() for name, value in row.items()}
        shown = (
            f"{name} {value:{'d' if name in COUNT_COLUMNS else '.7g'}}"
            for name, value in known.items()
            if value == value or name == "f"
        )
        print("  ".join(shown), flush=True)
