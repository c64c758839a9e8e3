"""The loops of Nash's optimx methods: their counts and stopping rules around the shared parts."""

import functools
import math
from typing import Any

import jax.numpy as jnp

from jmize.linalg.products import all_finite, dot, norm, norm_inf
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.first_trial import Growth
from jmize.linesearch.parabolic import Parabolic
from jmize.methods.base import make_trials, take_step
from jmize.methods.dfp import DFP
from jmize.methods.marquardt import Marquardt
from jmize.methods.newton import Newton
from jmize.methods.rcgmin import Rcgmin
from jmize.methods.rtnmin import Rtnmin
from jmize.methods.rvmmin import Rvmmin
from jmize.methods.steepest import SD
from jmize.problem.budget import UNLIMITED, Budget, Counts
from jmize.problem.objective import Objective, Point
from jmize.r.control import EPS
from jmize.r.loops import Tracer, Turn, first_turn, run_turns
from jmize.r.quirks import NashFirstTrial
from jmize.r.results import Outcome
from jmize.tracing.control import when
from jmize.tracing.pytree import Scalar, pytree, replace, select, static

SLACK = 100 * EPS
"""The distance from a bound, relative to the bound's size plus 1, that counts as being on it."""

NASH: dict[str, Any] = {"slack": SLACK, "slide": False, "downhill": False}


@pytree
class Control:
    """The entries of `control` that the loops read."""

    maxit: Scalar
    maxfeval: Scalar
    acctol: Scalar
    stepredn: Scalar
    stepinc: Scalar
    defstep: Scalar
    reltest: Scalar
    eps: Scalar
    tol: Scalar
    epstol: Scalar
    interpolates: bool = static()
    tracer: Tracer = static()

    def search(self, *, strict: bool = True) -> Any:
        """The line search: backtracking, with or without quadratic interpolation."""
        settings = {"offset": self.reltest, "max_trials": UNLIMITED}
        if self.interpolates:
            return Parabolic(self.acctol, self.stepredn, **settings)
        return Backtracking(self.acctol, self.stepredn, strict=strict, **settings)


def variable_metric(kind: Any, objective: Objective, start: Point, control: Control) -> Outcome:
    """Rvmmin's loop, which also runs DFP and steepest descent."""
    method = kind(line_search=control.search(), first_trial=Growth.none(1.0), **NASH)
    # The trial that takes the count above the limit is made, and then discarded.
    objective = replace(
        objective, budget=Budget(max_fn=jnp.minimum(control.maxfeval, UNLIMITED - 1) + 1)
    )

    def negligible(point: Point) -> Scalar:
        return (1 + jnp.abs(point.f)) * control.eps**2

    def is_flat(point: Point) -> Scalar:
        return norm(method.free_gradient(objective, point)) < negligible(point)

    def advance(turn: Turn) -> Turn:
        old, move = turn.point, take_step(method, objective, turn.now)
        spent = move.counts.nf > control.maxfeval
        moved = (move.alpha > 0) & ~spent

        def update(_: Any) -> Any:
            point, counts = objective.complete(move.point, move.counts)
            return point, counts, method.learn(objective, move.memory, old, point)

        point, counts, memory = when(
            moved, update, (old, move.counts, method.forget(move.memory, jnp.asarray(True)))
        )
        fresh = True if turn.memory.model is None else ~turn.memory.model.informed
        stuck = ~moved & (fresh | (jnp.abs(move.memory.last.slope) < negligible(old)))
        tests = [
            (spent, 1),
            (stuck, 0),
            (counts.ng > control.maxit, 1),
            (moved & is_flat(point), 2),
        ]
        return turn.after(move._replace(point=point, counts=counts, memory=memory), tests)

    start, counts = objective.complete(start, Counts(1, 0))
    turn = first_turn(method, objective, start, counts).stop(
        [(norm(start.g) < negligible(start), 2)]
    )
    return run_turns(advance, turn, control.tracer)


def conjugate_gradients(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run Rcgmin or ncg. `notes` has the last point, this cycle's step count and the last step."""
    n = start.x.size
    method = Rcgmin(line_search=control.search(), **NASH)
    tol = jnp.where(control.tol > 0, control.tol, n * n * EPS)
    cycle = min(2.5 * n, 10 + math.sqrt(n))

    def restarted(turn: Turn, now: Scalar) -> Turn:
        point, j, step = turn.notes
        return turn._replace(
            notes=(point, *select(now, (0 * j, jnp.clip(step, 1e-4, 1)), (j, step)))
        )

    def search(turn: Turn) -> Turn:
        point, j, step = turn.notes
        move = take_step(replace(method, first_trial=Growth.none(1.5 * step)), objective, turn.now)
        moved = move.alpha > 0
        turn = turn.after(
            move, [(~moved & (j == 1), 0)], notes=(point, j, jnp.where(moved, move.alpha, step))
        )
        return restarted(turn, moved & move.failed)

    def step(turn: Turn) -> Turn:
        (old, j, last), point = turn.notes, turn.point._replace(g=objective.gradient(turn.point))
        g = method.free_gradient(objective, point)
        memory = method.forget(method.learn(objective, turn.memory, old, point), j == 0)
        turn = turn._replace(point=point, memory=memory, notes=(point, j + 1, last))
        turn = turn.stop([(~(dot(g, g) > tol * (jnp.abs(point.f) + 100)), 0)])
        again = (j > 0) & ((memory.model.beta == 0) | (j + 1 >= cycle))
        return when(turn.running & ~again, search, restarted(turn, again))

    def advance(turn: Turn) -> Turn:
        turn = turn.stop([(turn.counts.nf > control.maxfeval, 1)])
        turn = turn._replace(counts=turn.counts.plus(Counts(0, turn.running)))
        turn = turn.stop([(turn.counts.ng > control.maxit, 1)])
        return when(turn.running, step, turn)

    start = start._replace(g=jnp.zeros_like(start.x))
    notes = (start, 0, jnp.asarray(0.8, start.f.dtype))
    return run_turns(
        advance, first_turn(method, objective, start, Counts(1, 0), notes), control.tracer
    )


def safeguarded_newton(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run optimx's `snewton`: Newton's method with a backtracking line search."""
    search = control.search(strict=False)
    method = Newton(
        "reverse", line_search=search, first_trial=Growth.none(control.defstep), downhill=False
    )

    def step(turn: Turn) -> Turn:
        walk = method.begin(objective, turn.now)
        singular = ~all_finite(walk.p)
        walk = walk._replace(done=walk.done | singular)
        move = method.finish(objective, turn.now, make_trials(method, objective, turn.now, walk))
        tests = [(singular, 9030), (walk.done, 92), (move.alpha == 0, 93)]
        return turn.after(move, tests, hessians=turn.hessians + 1)

    def advance(turn: Turn) -> Turn:
        point, counts = objective.complete(turn.point._replace(g=None), turn.counts)
        tests = [
            (turn.iter >= control.maxit, 1),
            (counts.nf > control.maxfeval, 91),
            (norm_inf(point.g) <= control.epstol, 0),
        ]
        turn = turn._replace(point=point, counts=counts).stop(tests)
        return when(turn.running, step, turn)

    start = start._replace(g=jnp.zeros_like(start.x))
    return run_turns(advance, first_turn(method, objective, start, Counts(1, 0)), control.tracer)


def marquardt(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run optimx's `snewtm`: Newton's method with Marquardt's damping."""
    least, flat = EPS**0.25, 10 * EPS * (jnp.abs(start.f) + 10)
    factors = {
        "sigma1": control.stepredn,
        "sigma2": control.stepinc,
        "min_raised_mu": control.stepinc * least,
    }
    method = replace(Marquardt(mu0=least, slack=SLACK), **factors)

    def arrive(turn: Turn) -> Turn:
        point, counts = objective.complete(turn.point._replace(g=None), turn.counts)
        g = objective.box.project(point.x, point.g, SLACK)
        return turn._replace(point=point, counts=counts).stop([(norm_inf(g) <= flat, 0)])

    def step(turn: Turn) -> Turn:
        memory, _ = method.with_hessian(objective, turn.now, True)
        now = turn.now._replace(memory=memory)
        d, x = method.damped(objective, now)
        unmoved = (dot(now.point.g, d) < 0) & jnp.all(x == now.point.x)
        tried = method.propose(objective, now, g=False)
        turn = turn._replace(
            point=select(tried.accepted, tried.point._replace(g=now.point.g), now.point),
            memory=memory._replace(mu=tried.mu, moved=tried.accepted),
            iter=turn.iter + 1,
            counts=select(unmoved, turn.counts, tried.counts),
            hessians=turn.hessians + turn.memory.moved,
        )
        spent = tried.accepted & ((turn.iter > control.maxit) | (turn.counts.nf > control.maxfeval))
        return turn.stop([(spent, 1), (unmoved | ~jnp.isfinite(tried.mu), 0)])

    def advance(turn: Turn) -> Turn:
        turn = when(turn.memory.moved, arrive, turn)
        turn = when(turn.running, step, turn)
        return turn._replace(
            code=jnp.where(~turn.running & (turn.iter >= control.maxit), 1, turn.code)
        )

    start = start._replace(g=jnp.zeros_like(start.x))
    return run_turns(advance, first_turn(method, objective, start, Counts(1, 0)), control.tracer)


def truncated_newton(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run optimx's `Rtnmin`: S. G. Nash's truncated Newton method."""
    search = Backtracking(0.0, 0.5, max_trials=15, offset=None, strict=True)
    method = Rtnmin(1e-6, None, line_search=search, first_trial=NashFirstTrial(), slack=SLACK)
    eps = objective.eps
    accuracy = 100 * eps

    def gradient(point: Point) -> Scalar:
        return norm_inf(method.free_gradient(objective, point)) / (1 + jnp.abs(point.f))

    def advance(turn: Turn) -> Turn:
        old, move = turn.point, take_step(method, objective, turn.now)
        point, counts = when(
            move.moved, lambda _: objective.complete(move.point, move.counts), (old, move.counts)
        )
        short = norm_inf(move.step) < (accuracy**0.5 + eps**0.5) * (1 + norm_inf(point.x))
        level = jnp.abs(old.f - point.f) < (accuracy + eps) * (1 + jnp.abs(point.f))
        converged = (gradient(point) < 0.01 * accuracy**0.5) | (
            short & level & (gradient(point) < accuracy ** (1 / 3))
        )
        tests = [
            (move.failed, 3),
            (converged, 0),
            (counts.nf > control.maxfeval, 2),
            (turn.iter + 1 >= control.maxit, 1),
        ]
        memory = method.learn(objective, move.memory, old, point)
        return turn.after(move._replace(point=point, counts=counts, memory=memory), tests)

    start, counts = objective.complete(start, Counts(1, 0))
    turn = first_turn(method, objective, start, counts).stop(
        [(gradient(start) < 0.01 * eps**0.5, 0)]
    )
    return run_turns(advance, turn, control.tracer)


_rvmmin = functools.partial(variable_metric, functools.partial(Rvmmin, "none"))

SOLVERS = {
    "Rvmmin": _rvmmin,
    "nvm": _rvmmin,
    "Rcgmin": conjugate_gradients,
    "ncg": conjugate_gradients,
    "Rtnmin": truncated_newton,
    "snewton": safeguarded_newton,
    "snewtm": marquardt,
    "snewtonm": marquardt,
    "DFP": functools.partial(variable_metric, functools.partial(DFP, "none")),
    "SD": functools.partial(variable_metric, SD),
}
