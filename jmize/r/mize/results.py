"""What mize's functions return."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import is_traced
from jmize.loop.progress import Progress, Table
from jmize.methods.base import Method
from jmize.methods.momentum import Momentum
from jmize.r.control import known
from jmize.r.mize.cursor import STATUSES, Cursor, What, status_code
from jmize.r.mize.options import Limits
from jmize.r.results import Located, Record, if_known, text_for
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, static


@pytree
class Termination:
    """Why a run stopped: `what` names the test and `val` is the value that met it."""

    code: Scalar
    val: Scalar

    @property
    def what(self) -> Any:
        """The name of the test, such as "abs_tol"."""
        return text_for(self.code, {what.value: what.name for what in What if what})

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"Termination(what={self.code if is_traced(self) else self.what!r}, val={self.val})"


class Ending(NamedTuple):
    """Why a run stopped: the test, the value that met it, and whether the last search failed."""

    what: Scalar
    val: Scalar
    failed: Scalar


class _Stopped:
    """The fields that describe a stop, for a class that has an `_ending`."""

    _ending: Any

    @property
    def terminate(self) -> Termination | None:
        """The reason for stopping, or `None` if there is known to be none yet."""
        what, val, _ = self._ending
        return Termination(what, val) if is_traced(what) or known(np.any, what) else None

    @property
    def converged(self) -> Array:
        """Whether a tolerance was met."""
        what, _, failed = self._ending
        return through_numpy(lambda *facts: status_code(*facts) == 1, what, failed)

    @property
    def status(self) -> Any:
        """The status: "converged", "budget_exhausted" or "failed"."""
        what, _, failed = self._ending
        return text_for(through_numpy(status_code, what, failed), STATUSES)

    @property
    def message(self) -> Any:
        """One line with the status and the reason."""
        reason = self.terminate
        return reason and np.frompyfunc("{}: {}".format, 2, 1)(self.status, reason.what)


@pytree
class MizeOptimizer(Record, _Stopped):
    """The `opt` of mize's stateful interface: an immutable pytree."""

    _recipe: Method
    _limits: Limits
    _method: Method | None
    """The method in `_recipe`, prepared for the problem."""
    _cursor: Any
    _wanted: tuple[bool, bool] = static()
    _digest: Any = None
    """The digest of the objective that the cursor's known values belong to."""

    _SHOWN = ("is_initialized", "iter", "is_terminated")

    @property
    def _ending(self) -> Ending:
        cursor = self._cursor
        return (
            Ending(0, jnp.nan, False)
            if cursor is None
            else Ending(cursor.what, cursor.val, cursor.failed)
        )

    @property
    def is_initialized(self) -> bool:
        """Whether `mize_init` has been applied."""
        return self._cursor is not None

    @property
    def is_terminated(self) -> Scalar:
        """Whether a reason to stop has been found."""
        return through_numpy(lambda _, what: what != What.running.value, self._ending.what)

    @property
    def iter(self) -> Scalar:
        """The number of iterations done."""
        return 0 if self._cursor is None else self._cursor.iter


@pytree
class MizeStep(Record):
    """What `mize_step` returns. `f` and `g` are `None` if not known, or NaN under `jit`."""

    opt: MizeOptimizer

    _SHOWN: ClassVar[tuple[str, ...]] = ("par", "f", "nf", "ng")

    @property
    def _at(self) -> Cursor:
        return self.opt._cursor

    @property
    def par(self) -> PyTree:
        """The new parameters."""
        return self._shape.tree(self._at.here.x)

    @property
    def f(self) -> Any:
        """The value at `par`."""
        return if_known(self._at.here.has_f, self._at.here.f)

    @property
    def g(self) -> PyTree:
        """The gradient at `par`."""
        g = if_known(self._at.here.has_g, self._at.here.g)
        return None if g is None else self._shape.tree(g)

    @property
    def nf(self) -> Array:
        """Evaluations of the function so far."""
        return self._at.counts.nf

    @property
    def ng(self) -> Array:
        """Evaluations of the gradient so far."""
        return self._at.counts.ng


@pytree
class MizeSummary(MizeStep):
    """What `mize_step_summary` returns. A field that R would leave out is `None`."""

    step: Scalar
    _last_step: Scalar
    _norms: tuple[bool, bool] = static()

    _SHOWN = ("iter", "f", "nf", "ng", "step", "alpha")

    @property
    def iter(self) -> Array:
        """The number of iterations done."""
        return self._at.iter

    @property
    def alpha(self) -> Array:
        """The length of the gradient step."""
        return self._at.alpha

    @property
    def mu(self) -> Array | None:
        """The momentum coefficient."""
        return self._at.mu if isinstance(self.opt._recipe, Momentum) else None

    @property
    def g2n(self) -> Any:
        """The gradient's length."""
        return self._norm(2) if self._norms[0] else None

    @property
    def ginfn(self) -> Any:
        """The gradient's largest magnitude."""
        return self._norm(np.inf) if self._norms[1] else None

    def _norm(self, order: float) -> Any:
        here = self._at.here
        return if_known(
            here.has_g, through_numpy(lambda xp, g: xp.linalg.norm(g, order, -1), here.g)
        )


@pytree
class MizeResult(Located, _Stopped):
    """What `mize` returns. `g2n` and `ginfn` are `None` unless their tolerances are set."""

    f: Scalar
    _last_x: Array
    last_f: Scalar
    g2n: Scalar
    ginfn: Scalar
    nf: Scalar
    ng: Scalar
    iter: Scalar
    _ending: Ending
    _table: Table | None

    _SHOWN = ("par", "f", "nf", "ng", "iter", "message")

    @property
    def last_par(self) -> PyTree:
        """The final iterate."""
        return self._shape.tree(self._last_x)

    @property
    def progress(self) -> Progress | None:
        """The logged rows; under `jit` or for a batch, padded to a fixed length."""
        if self._table is None:
            return None
        progress = self._table.shown()
        return progress if is_traced(progress) or np.ndim(self.iter) else progress.trimmed()

    best_par = Located.par
    best_f = property(lambda self: self.f, doc="The same as `f`.")
    g2 = property(lambda self: self.g2n, doc="The manual's name for `g2n`.")
    ginf = property(lambda self: self.ginfn, doc="The manual's name for `ginfn`.")
