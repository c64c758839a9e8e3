"""The loops of `optim`'s six methods: R's counts and stopping rules around the shared parts."""

import enum
from typing import Any

import jax.numpy as jnp

from jmize.linalg.products import all_finite, dot, norm_inf
from jmize.linesearch.backtracking import Backtracking
from jmize.linesearch.first_trial import Growth
from jmize.methods.base import Iterate, Move, take_step
from jmize.methods.brent import Brent
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.nelder_mead import EDGE, NelderMead
from jmize.methods.rvmmin import Rvmmin
from jmize.methods.sann import SANN
from jmize.methods.sections import Sample, is_closed, narrowed, section
from jmize.problem.budget import UNLIMITED, Counts
from jmize.problem.objective import Objective, Point
from jmize.r.control import EPS
from jmize.r.loops import Tracer, Turn, first_turn, run_turns
from jmize.r.quirks import FirstIteration, HalfStep, IntolerantSearch, OptimCG
from jmize.r.results import Outcome
from jmize.stopping.tolerances import first_that_holds
from jmize.tracing.control import when
from jmize.tracing.pytree import Scalar, pytree, replace, select, static

SEARCH: dict[str, Any] = {"c1": 1e-4, "step_down": 0.2, "offset": 10.0, "max_trials": UNLIMITED}
CG_GROWTH = 1.7
LONGEST_STEP = 1e10


class Reason(enum.IntEnum):
    """L-BFGS-B's messages, then the faults that R reports as errors or warnings."""

    NONE = 0
    PGTOL = 1
    FACTR = 2
    MAXIT = 3
    LINE_SEARCH = 4
    EMPTY = 5
    BAD_START = 6
    BAD_VALUE = 7
    BAD_GRADIENT = 8
    REPLACED_VALUE = 9


@pytree
class Control:
    """The entries of `control` that the loops read."""

    maxit: Scalar
    abstol: Scalar
    reltol: Scalar
    alpha: Scalar
    beta: Scalar
    gamma: Scalar
    factr: Scalar
    pgtol: Scalar
    type: int = static()
    lmm: int = static()
    tracer: Tracer = static()
    sann: SANN | None = None


def nelder_mead(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run Nash's variant of Nelder-Mead, whose `maxit` limits evaluations."""
    n, largest = start.x.size, norm_inf(start.x)
    edge = EDGE * jnp.where(largest > 0, largest, 1)
    vertices = start.x + edge * jnp.eye(n + 1, n, k=-1, dtype=edge.dtype)
    factors = {"alpha": control.alpha, "beta": control.beta, "gamma": control.gamma}
    method = replace(NelderMead(always_contract=True, restart=False), simplex=vertices, **factors)
    spread = control.reltol * (jnp.abs(start.f) + control.reltol)

    def advance(turn: Turn) -> Turn:
        filled = jnp.any(turn.memory.pending)
        move = take_step(method, objective, turn.now)
        simplex, point = move.memory, move.point
        shrunk, size = jnp.any(simplex.pending), jnp.sum(jnp.abs(simplex.vertices - point.x))
        settled = ~shrunk & (
            (jnp.max(simplex.values) <= point.f + spread) | (point.f <= control.abstol)
        )
        spent = move.counts.nf > control.maxit
        degenerate = shrunk & (size >= turn.notes)
        tests = [(spent & (~filled | settled), 1), (degenerate, 10), (settled, 0)]
        return turn.after(move, tests, notes=jnp.where(shrunk, size, turn.notes))

    return run_turns(
        advance, first_turn(method, objective, start, Counts(1, 0), 10 * n * edge), control.tracer
    )


def bfgs(objective: Objective, start: Point, control: Control) -> Outcome:
    """Nash's variable metric method, which skips the gradient after a step without progress."""
    method = Rvmmin("none", line_search=Backtracking(**SEARCH), first_trial=Growth.none(1.0))
    start, counts = objective.complete(start, Counts(1, 0))

    def advance(turn: Turn) -> Turn:
        old, move = turn.point, take_step(method, objective, turn.now)
        fell = jnp.abs(move.point.f - old.f) > control.reltol * (jnp.abs(old.f) + control.reltol)
        progress = move.moved & (move.point.f > control.abstol) & fell

        def update(state: Any) -> Any:
            point, counts = objective.complete(move.point, move.counts)
            return point, counts, method.learn(objective, move.memory, old, point)

        point, counts, memory = when(
            progress, update, (move.point._replace(g=old.g), move.counts, move.memory)
        )
        updates = jnp.where(progress & memory.model.informed, turn.notes + 1, 0)
        reset = ~progress | (updates > 2 * start.x.size)
        tests = [(counts.ng >= control.maxit, 1), (~progress & ~turn.memory.model.informed, 0)]
        move = move._replace(point=point, counts=counts, memory=method.forget(memory, reset))
        return _watch_gradient(turn.after(move, tests, notes=jnp.where(reset, 0, updates)))

    return run_turns(
        advance, _watch_gradient(first_turn(method, objective, start, counts, 0)), control.tracer
    )


def conjugate_gradients(objective: Objective, start: Point, control: Control) -> Outcome:
    """Nash's conjugate gradients, in cycles of at most n steps. `notes` holds the last point and
    the number of steps taken in this cycle."""
    n, update = start.x.size, ("FR", "PR", "HS")[control.type - 1]
    method = OptimCG(
        update,
        line_search=HalfStep(**SEARCH),
        first_trial=Growth(1.0, CG_GROWTH, most=1.0),
        downhill=False,
    )
    start = start._replace(g=jnp.zeros_like(start.x))

    def step(turn: Turn) -> Turn:
        (old, steps), point = turn.notes, turn.point._replace(g=objective.gradient(turn.point))
        fresh = steps == 0
        memory = method.forget(method.learn(objective, turn.memory, old, point), fresh)
        numerator = dot(point.g, jnp.where(fresh | (update == "FR"), point.g, point.g - old.g))
        turn = _watch_gradient(turn._replace(point=point, memory=memory))

        def search(turn: Turn) -> Turn:
            move = take_step(method, objective, turn.now)
            taken = jnp.where(move.moved, steps + 1, 0)
            return turn.after(move, [(move.point.f <= control.abstol, 0)], notes=(point, taken))

        searches = turn.running & (numerator > n * control.reltol**1.5)
        turn = when(searches, search, turn._replace(notes=(point, 0 * steps)))
        taken = turn.notes[1]
        return turn.stop([(fresh & (taken == 0), 0)])._replace(notes=(point, taken % n))

    def advance(turn: Turn) -> Turn:
        turn = turn._replace(counts=turn.counts.plus(Counts(0, 1)))
        turn = turn.stop([(turn.counts.ng > control.maxit, 1)])
        return when(turn.running, step, turn)

    return run_turns(
        advance, first_turn(method, objective, start, Counts(1, 0), (start, 0)), control.tracer
    )


def lbfgsb(objective: Objective, start: Point, control: Control) -> Outcome:
    """L-BFGS-B with the tests and the first step of the original code."""
    search = IntolerantSearch(1e-3, 0.9, denoise=False, min_width=0.1)
    method = LBFGSB(control.lmm, scale_first=False, line_search=search)
    box = objective.box
    finite = jnp.isfinite(jnp.array(box))
    boxed, constrained = jnp.all(finite), jnp.any(finite)

    def tested(turn: Turn, *others: tuple[Scalar, int, Reason]) -> Turn:
        x, f, g, _ = turn.point
        projected = jnp.clip(g, x - box.upper, x - box.lower)
        broken = ~jnp.isfinite(f) | ~all_finite(g)
        tests = [
            (broken, 52, Reason.BAD_VALUE),
            (norm_inf(projected) <= control.pgtol, 0, Reason.PGTOL),
            *others,
        ]
        reason = first_that_holds([(holds, reason) for holds, _, reason in tests])
        return turn.stop([(holds, code) for holds, code, _ in tests])._replace(reason=reason)

    def advance(turn: Turn) -> Turn:
        old, first = turn.point, turn.iter == 0
        longest = jnp.where(first & constrained, 1, LONGEST_STEP).astype(old.f.dtype)
        tuned = replace(
            method,
            first_trial=FirstIteration(first & ~boxed),
            line_search=replace(search, max_alpha=longest),
        )
        move = take_step(tuned, objective, turn.now)
        ran_out = move.failed & (move.counts.nf - turn.counts.nf >= search.max_trials)
        failed = jnp.isfinite(move.point.f) & ((move.alpha == 0) | ran_out)
        point = select(failed, old, move.point)
        s = point.x - old.x
        skipped = ~(dot(s, point.g - old.g) > -EPS * dot(old.g, s))
        memory = method.forget(
            method.learn(objective, move.memory, old, select(skipped, old, point)), failed
        )
        size = jnp.maximum(jnp.maximum(jnp.abs(old.f), jnp.abs(point.f)), 1)
        after = turn._replace(
            point=point,
            memory=memory,
            counts=move.counts,
            iter=turn.iter + ~failed,
        )
        after = tested(
            after,
            (~failed & (old.f - point.f <= control.factr * EPS * size), 0, Reason.FACTR),
            (after.iter >= control.maxit, 1, Reason.MAXIT),
            (failed & ~jnp.any(turn.memory.model.pairs.used), 52, Reason.LINE_SEARCH),
        )
        return after._replace(point=select(after.reason == Reason.BAD_VALUE.value, old, point))

    start, counts = objective.complete(start, Counts(1, 0))
    return run_turns(advance, tested(first_turn(method, objective, start, counts)), control.tracer)


def sann(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run simulated annealing for `maxit` - 1 candidates. `notes` holds the best point visited."""
    method = control.sann
    assert method is not None

    def advance(turn: Turn) -> Turn:
        move = take_step(method, objective, turn.now)
        best = select(move.point.f <= turn.notes.f, move.point, turn.notes)
        return turn.after(move, [(move.counts.nf >= control.maxit, 0)], notes=best)

    turn = first_turn(method, objective, start, Counts(1, 0), start).stop([(control.maxit <= 1, 0)])
    return run_turns(advance, turn, control.tracer, answer=lambda turn: turn.notes)


@pytree
class _Optimize(Brent):
    """Brent's method as in R: sections alone, to R's resolution. The newer point wins a tie."""

    def least(self, objective: Objective, x: Scalar) -> Scalar:
        return objective.eps**0.5 * jnp.abs(x) + self.tol / 3

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        best = Sample(now.point.x[0], now.point.f)
        u, bracket = section(now.memory, best, self.least(objective, best.x))
        point, counts = objective.evaluate(objective.box.clip(u), now.counts, g=False)
        improved = point.f <= best.f
        bracket = narrowed(bracket, best, Sample(u, point.f), improved)
        return Move(select(improved, point, now.point), bracket, counts)


def brent(objective: Objective, start: Point, control: Control) -> Outcome:
    """Run Brent's method as R's `optimize` does. `start` is at the first golden section."""
    method = replace(_Optimize(), tol=control.reltol)
    largest = jnp.finfo(start.f.dtype).max

    def tested(turn: Turn) -> Turn:
        seen = jnp.stack([turn.point.f, turn.memory.second.f, turn.memory.third.f])
        reason = jnp.where(jnp.any(seen == largest), Reason.REPLACED_VALUE.value, turn.reason)
        x = turn.point.x[0]
        closed = is_closed(turn.memory, x, method.least(objective, x))
        return turn.stop([(closed, 0)])._replace(reason=reason)

    def advance(turn: Turn) -> Turn:
        return tested(turn.after(take_step(method, objective, turn.now), []))

    return run_turns(advance, tested(first_turn(method, objective, start, Counts(1, 0))), Tracer())


def _watch_gradient(turn: Turn) -> Turn:
    broken = ~all_finite(turn.point.g)
    return turn._replace(
        code=jnp.where(broken, 52, turn.code),
        reason=jnp.where(broken, Reason.BAD_GRADIENT.value, turn.reason),
    )


SOLVERS = {
    "Nelder-Mead": nelder_mead,
    "BFGS": bfgs,
    "CG": conjugate_gradients,
    "L-BFGS-B": lbfgsb,
    "SANN": sann,
    "Brent": brent,
}
