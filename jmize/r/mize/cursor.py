"""mize's bookkeeping around the shared iteration: lazy evaluation, its counts and its checks."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmize.linalg.products import all_finite, epsilon, norm, norm_inf
from jmize.linesearch.first_trial import LastSearch
from jmize.methods.base import Iterate, Method, take_step
from jmize.methods.momentum import Momentum
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.r.control import EPS
from jmize.r.mize.options import Limits
from jmize.stopping.tolerances import Change
from jmize.tracing.control import when
from jmize.tracing.pytree import Array, PyTree, Scalar, replace, select, strongly_typed


class What(enum.IntEnum):
    """mize's reasons to stop, in the order in which they are tested."""

    running = 0
    max_fn = 1
    max_gr = 2
    max_fg = 3
    step_tol = 4
    gr_inf = 5
    grad_tol = 6
    ginf_tol = 7
    fn_inf = 8
    abs_tol = 9
    rel_tol = 10
    max_iter = 11


class Known(NamedTuple):
    """A point whose value and gradient mean something only if their flags say so."""

    x: Array
    f: Scalar
    g: Array
    has_f: Scalar
    has_g: Scalar

    @classmethod
    def nothing(cls, x: Array) -> "Known":
        """The point `x`, with neither its value nor its gradient evaluated."""
        return strongly_typed(
            cls(x, jnp.full((), jnp.nan, x.dtype), jnp.full_like(x, jnp.nan), False, False)
        )


class Cursor(NamedTuple):
    """A run of mize between two iterations."""

    here: Known
    before: Known
    """The point at which the last iteration began."""
    memory: PyTree
    iter: Scalar
    counts: Counts
    alpha: Scalar
    mu: Scalar
    restarted: Scalar
    failed: Scalar
    """Whether the last search found no step."""
    checked_f: Scalar
    """The value of f at the previous check; NaN before the first."""
    what: Scalar
    val: Scalar

    @classmethod
    def start(cls, method: Method, objective: Objective, x: Array) -> "Cursor":
        """The cursor before the first iteration. Neither f nor g is evaluated."""
        here, zero, none = Known.nothing(x), jnp.zeros((), x.dtype), jnp.int32(0)
        memory = method.init(objective, Point(x))
        return strongly_typed(
            cls(
                here,
                here,
                memory,
                none,
                Counts(none, none),
                zero,
                zero,
                False,
                False,
                here.f,
                none,
                here.f,
            )
        )

    @property
    def running(self) -> Scalar:
        """Whether no reason to stop has been found."""
        return self.what == What.running.value

    def at(self, x: Array) -> "Cursor":
        """The cursor at the caller's `x`. A move drops the values known at the old point."""
        return self._replace(here=select(jnp.all(x == self.here.x), self.here, Known.nothing(x)))

    def on_new_data(self, now: Scalar) -> "Cursor":
        """If `now`, forget the known f and g, and the last step length if that had dwindled."""
        x = self.here.x
        settled = now & (norm(x - self.before.x) <= epsilon(x) ** 0.5 * norm(x))

        def is_search(node: PyTree) -> bool:
            return isinstance(node, LastSearch)

        memory = jax.tree.map(
            lambda node: node._replace(exists=node.exists & ~settled) if is_search(node) else node,
            self.memory,
            is_leaf=is_search,
        )
        return self._replace(here=select(now, Known.nothing(x), self.here), memory=memory)

    def get(self, objective: Objective, *, f: Scalar = False, g: Scalar = False) -> "Cursor":
        """Evaluate and count whichever of f and g is asked for and not yet known."""

        def value(state: tuple[Known, Counts]) -> tuple[Known, Counts]:
            point, counts = objective.evaluate(state[0].x, state[1], g=False)
            return state[0]._replace(f=point.f, has_f=True), counts

        def gradient(state: tuple[Known, Counts]) -> tuple[Known, Counts]:
            found = objective.gradient(Point(state[0].x))
            return state[0]._replace(g=found, has_g=True), state[1].plus(objective.price(g=True))

        state = (self.here, self.counts)
        state = when(f is not False and f & ~self.here.has_f, value, state)
        here, counts = when(g is not False and g & ~self.here.has_g, gradient, state)
        return self._replace(here=here, counts=counts)

    def stop(self, now: Scalar, what: What, val: Scalar) -> "Cursor":
        """Record a reason if `now`, unless there already is one."""
        now &= self.running
        return self._replace(
            what=jnp.where(now, what.value, self.what),
            val=jnp.where(now, val, self.val).astype(self.val.dtype),
        )

    def stop_if_f_is_broken(self) -> "Cursor":
        """Stop with the reason `fn_inf` if f is known and not finite."""
        return self.stop(self.here.has_f & ~jnp.isfinite(self.here.f), What.fn_inf, self.here.f)


def iterate(
    method: Method,
    objective: Objective,
    limits: Limits,
    cursor: Cursor,
    *,
    guard_f: bool,
    arrival: Known | None = None,
) -> Cursor:
    """Take one iteration. With `guard_f`, a non-finite value at its start ends the run.

    `arrival` is what the last step found here, on its own data. The model learns from that, so
    that it does not take a change of data for curvature.
    """
    momentum = isinstance(method, Momentum)
    compares_f = isinstance(method, Momentum) and method.restart == "fn"
    objective = replace(objective, budget=limits.budget)
    cursor = cursor.get(objective, f=compares_f, g=True)
    knew_f, sound = cursor.here.has_f, all_finite(cursor.here.g)
    searches = sound & (norm(cursor.here.g) >= EPS)
    cursor = cursor.get(objective, f=method.makes_trials and searches).stop(
        ~sound, What.gr_inf, jnp.inf
    )
    if guard_f:
        cursor = cursor.stop_if_f_is_broken()
        sound = cursor.running

    def move_on(cursor: Cursor) -> Cursor:
        here, before = cursor.here, cursor.before
        point = Point(here.x, here.f if method.makes_trials or compares_f else None, here.g)
        seen = point
        if arrival is not None:
            seen = point._replace(g=select(arrival.has_g, arrival.g, here.g))
        memory = when(
            cursor.iter > 0,
            lambda old: method.learn(objective, old, Point(before.x, None, before.g), seen),
            cursor.memory,
        )
        move = take_step(method, objective, Iterate(point, memory, cursor.iter, cursor.counts))

        there = Known.nothing(move.point.x)
        if move.point.f is not None:
            there = there._replace(f=move.point.f, has_f=here.has_f)
        if move.point.g is not None:
            there = there._replace(g=move.point.g, has_g=True)
        restarted = momentum and move.memory.last_restart == cursor.iter + 1
        return cursor._replace(
            here=select(restarted, here._replace(has_f=knew_f), there),
            before=here,
            memory=move.memory,
            counts=move.counts,
            alpha=move.alpha,
            mu=move.mu if momentum else 0,
            restarted=restarted,
            failed=searches & (move.alpha == 0) & jnp.all(there.x == here.x),
        )

    return when(sound, move_on, cursor)._replace(iter=cursor.iter + 1)


def check(limits: Limits, cursor: Cursor, step: Scalar) -> Cursor:
    """Stop at the first of mize's tests that holds. `step` is the length of the last step."""
    here, (nf, ng), tolerances = cursor.here, cursor.counts, limits.tolerances
    max_fn, max_gr, max_fg = limits.budget
    starved = cursor.failed & (nf + ng + 2 > max_fg)
    change = Change(here.f, cursor.checked_f, step)
    compares = here.has_f & ~cursor.restarted
    tests = [
        (nf >= max_fn, What.max_fn, nf),
        (ng >= max_gr, What.max_gr, ng),
        ((nf + ng >= max_fg) | starved, What.max_fg, nf + ng),
        (here.has_g & ~all_finite(here.g), What.gr_inf, jnp.inf),
        (here.has_f & ~jnp.isfinite(here.f), What.fn_inf, here.f),
        (cursor.iter >= limits.max_iter, What.max_iter, cursor.iter),
    ]
    measures = {
        What.step_tol: (~cursor.restarted & (cursor.iter > 0), step),
        What.grad_tol: (here.has_g, norm(here.g)),
        What.ginf_tol: (here.has_g, norm_inf(here.g)),
        What.abs_tol: (compares, change.absolute),
        What.rel_tol: (compares, change.relative),
    }
    for holds, status in tolerances.on_gradient(here.g) + tolerances.on_change(change):
        what = What[status.name.lower()]
        applies, value = measures[what]
        tests.append((holds & applies, what, value))
    for holds, what, value in sorted(tests, key=lambda test: test[1]):
        cursor = cursor.stop(holds, what, value)
    return cursor._replace(checked_f=jnp.where(here.has_f, here.f, cursor.checked_f))


STATUSES = {0: None, 1: "converged", 2: "budget_exhausted", 3: "failed"}


def status_code(xp: Any, what: Scalar, failed: Scalar) -> Scalar:
    """The key to `STATUSES` for a stop. No change after a failed search is not convergence."""

    def among(*reasons: What) -> Scalar:
        return xp.isin(what, np.array([reason.value for reason in reasons], jnp.int32))

    unchanged = among(What.step_tol, What.abs_tol, What.rel_tol)
    converged = among(What.grad_tol, What.ginf_tol) | (unchanged & xp.logical_not(failed))
    spent = among(What.max_fn, What.max_gr, What.max_fg, What.max_iter)
    return xp.select([converged, spent, what != What.running.value], [1, 2, 3], 0)
