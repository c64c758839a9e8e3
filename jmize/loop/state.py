"""The state of a run as the loop sees it, and as the user does."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import jax
import numpy as np

from jmize.checks.habits import pointer
from jmize.checks.validation import is_traced
from jmize.loop.frame import Frame, with_empty_arrays, without_empty_arrays
from jmize.loop.progress import Progress, Table
from jmize.methods.base import Iterate
from jmize.problem.bounds import Bounds
from jmize.problem.budget import Counts
from jmize.problem.constraints import ConstrainedPoint, Multipliers, count_equalities, violations
from jmize.problem.objective import Point
from jmize.stopping.status import Status, is_success, message
from jmize.stopping.trend import Trend
from jmize.stopping.verdict import SURVEY_DUE, Standing, Verdict
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree, replace, static


class Run(NamedTuple):
    """Everything that changes during a run, on flat vectors. Checkpoints store these names."""

    point: Any
    """A `Point`, or a `ConstrainedPoint`."""
    best: Point | None
    """The best iterate, if the method can leave it."""
    memory: PyTree
    iter: Scalar
    counts: Counts
    status: Scalar
    cause: Scalar
    since: Scalar
    """The iteration at which the objective's data last changed."""
    trend: Trend | None
    table: Table | None
    scale: Scalar = None
    """What multiplies the residuals of a sum of squares. The loop itself does not carry it."""

    @property
    def now(self) -> Iterate:
        """The part of the run that the method sees."""
        return Iterate(self.point, self.memory, self.iter, self.counts)

    @property
    def standing(self) -> Standing:
        """The part of the run that the stopping rules see."""
        return Standing(self.point, self.iter, self.since, self.counts, self.trend)

    @property
    def verdict(self) -> Verdict:
        """The latest verdict of the stopping rules."""
        return Verdict(self.status, self.cause, self.trend)

    def without_memory(self) -> "Run":
        """The run without the method's memory or a constrained point's derivatives."""
        bare = isinstance(self.point, ConstrainedPoint) and self.point._replace(derivatives=None)
        return self._replace(point=bare or self.point, memory=None)

    def judged(self, verdict: Verdict) -> "Run":
        """This run under a new verdict."""
        return self._replace(**verdict._asdict())

    @property
    def awaits_survey(self) -> Scalar:
        """Whether the last iteration is waiting for a survey."""
        return self.status == SURVEY_DUE

    @property
    def running(self) -> Scalar:
        """Whether no stop has been reached."""
        return self.status == Status.RUNNING.value

    @property
    def answer(self) -> Any:
        """The point that a result reports."""
        return self.point if self.best is None else self.best


@pytree
class _View:
    """The fields that a state and a result share."""

    _run: Run
    _carried: list[Any]
    _frame: Frame = static()
    _mended: Scalar = dataclasses.field(default=np.False_, kw_only=True)
    """Whether the run has needed its gradient mended. Later steps then need not fail first."""

    @property
    def _stored(self) -> Any:
        raise NotImplementedError

    @property
    def _point(self) -> Any:
        return unscaled(self._stored, self._run.scale)

    @property
    def par(self) -> PyTree:
        """The parameters, with the structure and dtypes of the start."""
        return self._frame.layout.tree_of(self._stored.x, self._carried)

    @property
    def f(self) -> Array:
        """The objective at `par`."""
        return self._signed(self._point.f)

    @property
    def g(self) -> PyTree:
        """The gradient at `par` as `jax.grad` gives it; `None` if the method uses none."""
        g = self._point.g
        return None if g is None else self._frame.layout.tree_of(self._signed(g), gradient=True)

    @property
    def aux(self) -> PyTree:
        """The objective's second output at `par`, with `has_aux`."""
        return self._stored.aux

    @property
    def violation(self) -> Array:
        """The most by which `par` misses a constraint, in that constraint's units."""
        point, layout = self._point, self._frame.constraints
        if not isinstance(point, ConstrainedPoint) or layout is None:
            return through_numpy(lambda xp, f: xp.zeros_like(f), point.f)
        equalities = count_equalities(layout)
        return through_numpy(lambda xp, c: violations(c, equalities, xp).max(axis=-1), point.c)

    @property
    def multipliers(self) -> Multipliers:
        """`.eq` and `.ineq`, in the trees of the constraints. Each is the derivative of the optimal
        `f` with respect to a number subtracted from its constraint."""
        point, layout = self._point, self._frame.constraints
        if layout is None:
            return Multipliers()
        y = point.multipliers if layout.size else point.x[..., :0]
        return layout.tree_of(self._signed(y))

    @property
    def iter(self) -> Array:
        """The number of iterations done."""
        return self._run.iter

    @property
    def nf(self) -> Array:
        """The number of evaluations of the objective."""
        return self._run.counts.nf

    @property
    def ng(self) -> Array:
        """The number of evaluations of the gradient, and of Hessian-vector products."""
        return self._run.counts.ng

    @property
    def status(self) -> Array:
        """A code that compares equal to a member of `Status`."""
        return self._run.status

    @property
    def method(self) -> str:
        """The name of the method that ran."""
        return self._frame.method

    def _signed(self, value: Array) -> Array:
        return through_numpy(lambda _, value: -value, value) if self._frame.maximize else value

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if advice := pointer("field", name):
                raise AttributeError(advice)
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        name, status = type(self).__name__, self._run.status
        if is_traced(self._run) or not isinstance(status, jax.Array | np.ndarray | np.generic):
            return f"{name}({self._frame.method}, status={status})"
        if status.ndim:
            return f"{name}({self._frame.method}, batch of {status.shape}: {_tally(status)})"
        layout = self._frame.layout
        missed = f"violation={float(self.violation):.3g}, " if self._frame.constraints else ""
        par = f"<tree of {layout.size}>"
        if layout.treedef.num_nodes == 1 or layout.is_list:
            with np.printoptions(precision=6, threshold=6, edgeitems=2):
                par = " ".join(str(np.asarray(self.par)).split())
        return (
            f"{name}({self._frame.method}, status={Status(int(status)).name}, "
            f"f={float(self.f):.8g}, {missed}par={par}, "
            f"iter={self.iter}, nf={self.nf}, ng={self.ng})"
        )


@pytree
class State(_View):
    """A run between two iterations: an immutable pytree of arrays.

    Its fields are `par`, `f`, `g`, `aux`, `iter`, `nf`, `ng`, `status`, `method` and `done`, and
    for constraints `violation` and `multipliers`.
    """

    _checksum: Scalar
    """The frame's checksum, for stores such as Orbax that keep nothing but arrays."""

    @property
    def _stored(self) -> Any:
        return self._run.point

    @property
    def done(self) -> Array:
        """Whether a stop has been reached."""
        return through_numpy(lambda _, status: status != Status.RUNNING.value, self._run.status)


@pytree
class Result(_View):
    """The outcome of a run. `par`, `f`, `g` and `aux` belong to its best iterate.

    >>> import jmize
    >>> jmize.minimize(lambda x: (x - 1) ** 2, 0.0)
    Result(SSBroyden, status=GINF_TOL, f=0, par=1.0, iter=1, nf=7, ng=8)
    """

    _bounds: Bounds | None = None

    @property
    def _stored(self) -> Any:
        return self._run.answer

    @property
    def success(self) -> Array:
        """Whether `par` is a solution."""
        return through_numpy(lambda _, status: is_success(status), self._run.status)

    @property
    def progress(self) -> Progress | None:
        """The record of every iteration, with `store_progress`."""
        table = self._run.table
        return None if table is None else table.shown()

    @property
    def state(self) -> State:
        """The state at the last iterate, from which an `Optimizer` can go on."""
        return replace(as_state(self._run, self._carried, self._frame), _mended=self._mended)

    @property
    def message(self) -> str:
        """Why the run stopped, in words; for a batch, a tally, and why any `GR_INF` arose."""
        status, cause = self._run.status, self._run.cause
        if is_traced(status):
            raise TypeError("message is text, so read it outside jit and vmap; use status inside.")
        if status.ndim:
            broken = np.argwhere(np.asarray(status) == Status.GR_INF)[:1].tolist()
            why = (jax.tree.map(lambda v, at=at: v[*at], self).message for at in broken)
            return ". ".join([_tally(status), *why])
        layout, g = self._frame.layout, self._point.g
        entries = []
        if int(status) == Status.GR_INF:
            entries = np.array(layout.entry_names)[~np.isfinite(np.asarray(g))].tolist()
        narrow = layout.eps > float(np.finfo(np.float64).eps)
        return message(int(status), int(cause), self.method, narrow=narrow, entries=entries)

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} cannot be unpacked or indexed: read its fields. In place of "
            "popt, pcov = curve_fit(...), write fit = curve_fit(...) and use fit.par, "
            "fit.covariance and fit.stderr. One member of a batch is jax.tree.map(lambda a: a[i], "
            f"res). {pointer('field', str(key)) or ''}".rstrip()
        )

    def best(self) -> "Result":
        """The best member of a batch: the best value among the successes, if there are any.

        >>> import jax.numpy as jnp, jmize
        >>> starts = jnp.array([-2.0, 2.0])
        >>> res = jmize.minimize_batch(lambda x: x**4 - 3 * x**2 + x, starts)
        >>> round(float(res.best().par), 2)
        -1.3
        """
        axes = np.ndim(self._run.status)
        if not axes:
            return self
        return through_numpy(_best_of, self)


def unscaled(point: Any, scale: Scalar) -> Any:
    """The point in the user's units, if its residuals were multiplied by `scale`."""
    if scale is None:
        return point

    def divided(xp: Any, values: dict[str, Any], scale: Any) -> dict[str, Any]:
        for _ in range(2):
            values = jax.tree.map(lambda v: (v.T / scale.T).T, values)
            # Given two quotients, XLA would divide by a square that is itself out of range.
            values = values if xp is np else jax.lax.optimization_barrier(values)
        return values

    names = [name for name in ("f", "g", "multipliers", "residual") if hasattr(point, name)]
    return point._replace(**through_numpy(divided, {n: getattr(point, n) for n in names}, scale))


def as_state(run: Run, carried: list[Any], frame: Frame) -> State:
    """The run in a form that any store of arrays can keep."""
    run = run._replace(memory=without_empty_arrays(run.memory, np.ndim(run.status)))
    checksum, mended = through_numpy(
        lambda xp, status: (xp.full_like(status, frame.checksum), xp.zeros_like(status, bool)),
        run.status,
    )
    return State(run, carried, frame, checksum, _mended=mended)


def resumed(stored: Run) -> Run:
    """Undo `as_state` on a stored run, so that the loop can continue it."""
    return stored._replace(memory=with_empty_arrays(stored.memory), scale=None)


def _best_of(xp: Any, batch: Result) -> Result:
    f, success = batch._point.f, is_success(batch.status)
    eligible = ~xp.isnan(f) & (success | ~xp.any(success))
    where = xp.unravel_index(xp.argmin(xp.where(eligible, f, np.inf)), f.shape)
    return jax.tree.map(lambda leaf: leaf[where], batch)


def _tally(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
