"""A whole run of mize: its checks, its log and its choice of the best point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import norm, norm_inf
from jmize.loop.progress import Table, print_row
from jmize.methods.base import Method
from jmize.methods.momentum import Momentum
from jmize.problem.budget import Budget
from jmize.problem.objective import Objective
from jmize.r.mize.cursor import Cursor, Known, What, check, iterate
from jmize.r.mize.options import Limits
from jmize.r.mize.results import Ending, MizeResult
from jmize.r.parameters import Shape
from jmize.tracing.control import loop, when
from jmize.tracing.pytree import Array, Scalar, pytree, replace, select, static
from jmize.tracing.staging import cast_settings


@dataclasses.dataclass(frozen=True)
class Logging:
    """How often to check, and what to do with the rows."""

    check_every: int | None
    log_every: int
    rows: int
    verbose: bool

    @property
    def on(self) -> bool:
        """Whether any rows are printed or stored."""
        return self.verbose or self.rows > 0


@pytree
class Plan:
    """Everything that a run depends on."""

    method: Method
    objective: Objective
    limits: Limits
    wanted: tuple[bool, bool] = static()
    logging: Logging = static()
    shape: Shape = static()


class _Best(NamedTuple):
    """The best candidate by one measure, and the measure at the latest candidate."""

    x: Array
    value: Scalar
    latest: Scalar

    def offer(self, eligible: Scalar, x: Array, value: Scalar) -> "_Best":
        x, least = select(eligible & (value < self.value), (x, value), (self.x, self.value))
        return _Best(x, least, jnp.where(eligible, value, self.latest))

    @property
    def is_earlier(self) -> Scalar:
        return jnp.isfinite(self.value) & ~(self.latest <= self.value)


class _Run(NamedTuple):
    cursor: Cursor
    budget: Budget
    by_f: _Best
    by_g: _Best
    saw_f: Scalar
    table: Table | None
    rows: Scalar
    logged: Scalar
    """The iteration of the last row."""


def run_mize(plan: Plan, x: Array) -> MizeResult:
    """Iterate from `x` until a stop, then choose the result."""
    plan = replace(plan, method=cast_settings(plan.method, x.dtype))
    cursor = Cursor.start(plan.method, plan.objective, x)
    nothing = _Best(x, jnp.full((), jnp.inf, x.dtype), jnp.full((), jnp.inf, x.dtype))
    run = _Run(
        cursor, plan.limits.budget, nothing, nothing, False, None, jnp.int32(0), jnp.int32(0)
    )
    if plan.logging.rows:
        run = run._replace(table=Table.empty(plan.logging.rows, tuple(_row(plan, cursor)), x))
    if plan.logging.on:
        cursor = _summarised(plan, cursor)
        run = _log(
            plan,
            run._replace(cursor=cursor, by_f=nothing.offer(cursor.here.has_f, x, cursor.here.f)),
            True,
        )

    def going(run: _Run) -> Scalar:
        return run.cursor.running & (run.cursor.iter < plan.limits.max_iter)

    run = loop(going, lambda run: _advance(plan, run), run)
    return _result(plan, run._replace(cursor=run.cursor.stop(True, What.max_iter, run.cursor.iter)))


def _summarised(plan: Plan, cursor: Cursor) -> Cursor:
    return cursor.get(plan.objective, f=plan.wanted[0], g=plan.wanted[1])


def _advance(plan: Plan, run: _Run) -> _Run:
    limits, every = plan.limits._replace(budget=run.budget), plan.logging.check_every
    cursor = iterate(plan.method, plan.objective, limits, run.cursor, guard_f=True)
    moved, first, start = cursor.running, cursor.iter == 1, cursor.before

    # If f is not known after the first iteration, one evaluation is kept back for the result.
    keeps = (first & ~cursor.here.has_f).astype(jnp.int32)
    max_fn, max_gr, max_fg = run.budget
    budget = Budget(
        max_fn - keeps * (cursor.counts.nf > run.cursor.counts.nf), max_gr, max_fg - keeps
    )
    checks = every is not None and moved & (cursor.iter % every == 0)

    def checked(cursor: Cursor) -> Cursor:
        return check(limits._replace(budget=budget), _summarised(plan, cursor), _step(cursor))

    cursor = when(checks, checked, cursor).stop_if_f_is_broken()
    here = cursor.here
    by_f = run.by_f.offer(moved & first & start.has_f, start.x, start.f)
    by_g = run.by_g.offer(moved & first, start.x, norm_inf(start.g))
    run = run._replace(
        cursor=cursor,
        budget=budget,
        by_f=by_f.offer(moved & here.has_f, here.x, here.f),
        by_g=by_g.offer(moved & here.has_g, here.x, norm_inf(here.g)),
        saw_f=run.saw_f | (moved & here.has_f),
    )
    return _log(plan, run, checks & (cursor.iter % plan.logging.log_every == 0))


def _result(plan: Plan, run: _Run) -> MizeResult:
    objective, last, by_f = plan.objective, run.cursor, run.by_f
    by_gradient = plan.wanted[1] & ~run.saw_f
    earlier = jnp.where(by_gradient, run.by_g.is_earlier, by_f.is_earlier)
    last = last.get(objective, f=~earlier)
    after_all = ~earlier & by_f.offer(True, last.here.x, last.here.f).is_earlier

    valued = Known.nothing(by_f.x)._replace(f=by_f.value, has_f=True)
    best = select(earlier & by_gradient, Known.nothing(run.by_g.x), valued)
    chosen = last._replace(here=select(earlier | after_all, best, last.here))
    chosen = chosen.get(objective, f=True, g=plan.wanted[1])
    run = _log(plan, run._replace(cursor=chosen), run.logged != last.iter, step=_step(last))

    row = _row(plan, chosen)
    return MizeResult(
        plan.shape,
        chosen.here.x,
        chosen.here.f,
        last.here.x,
        jnp.where(last.here.has_f, last.here.f, jnp.nan),
        row.get("g2n"),
        row.get("ginfn"),
        *chosen.counts,
        last.iter,
        Ending(last.what, last.val, last.failed),
        run.table,
    )


def _step(cursor: Cursor) -> Scalar:
    return norm(cursor.here.x - cursor.before.x)


def _row(plan: Plan, cursor: Cursor) -> dict[str, Scalar]:
    here, tolerances = cursor.here, plan.limits.tolerances
    row = {
        "iter": cursor.iter,
        "f": jnp.where(here.has_f, here.f, jnp.nan),
        **cursor.counts._asdict(),
    }
    row |= {"step": _step(cursor), "alpha": cursor.alpha}
    if tolerances.grad_tol is not None:
        row["g2n"] = jnp.where(here.has_g, norm(here.g), jnp.nan)
    if tolerances.ginf_tol is not None:
        row["ginfn"] = jnp.where(here.has_g, norm_inf(here.g), jnp.nan)
    return row | {"mu": cursor.mu} if isinstance(plan.method, Momentum) else row


def _log(plan: Plan, run: _Run, wanted: Scalar, **changes: Scalar) -> _Run:
    if not plan.logging.on:
        return run
    row = _row(plan, run.cursor) | changes
    if plan.logging.verbose:
        print_row(row, wanted)
    table = run.table and run.table.write(run.rows, row, run.cursor.here.x, wanted)
    return run._replace(
        table=table, rows=run.rows + wanted, logged=jnp.where(wanted, run.cursor.iter, run.logged)
    )
