"""The R package minic's `rnewton`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jmize.checks.validation import check_range, choose
from jmize.directions.dense import check_fits
from jmize.inputs.layout import Layout
from jmize.linalg.products import dot, norm_inf
from jmize.linesearch.more_thuente import MoreThuente
from jmize.loop.progress import print_row
from jmize.methods.rnewton import DENSE, LIMITED, RNewton
from jmize.methods.steepest import SD
from jmize.problem.budget import Counts, as_limit
from jmize.problem.objective import Objective
from jmize.r.control import known, not_finite, read_control, whole
from jmize.r.loops import Turn, first_turn
from jmize.r.matrix import labelled
from jmize.r.mending import mending
from jmize.r.objective import objective_of
from jmize.r.parameters import Shape
from jmize.r.results import Located
from jmize.routes.choice import run_traced
from jmize.tracing.control import in_place_when, loop, when
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import Array, Function, PyTree, Scalar, pytree, select, static
from jmize.tracing.staging import cast_settings

DEFAULTS: dict[str, Any] = {
    "maxit": 1000,
    "m": 5,
    "mu0": 5.0,
    "sigma1": 0.5,
    "sigma2": 4.0,
    "c1": 1e-3,
    "c2": 0.9,
    "pmin": 1e-3,
    "tol_g": 1e-8,
    "tol_obj": 1e-8,
    "tol_step": 1e-14,
    "tol_gamma": 1e-5,
    "tol_mu": 1e-4,
    "tol_mu2": 1e15,
    "tol_c": 1e-8,
    "max_reject": 50,
    "grad_reject": False,
    "report_iter": 10,
}
OPENING = SD(
    True, line_search=MoreThuente(1e-4, 0.9, max_alpha=1e20, denoise=False), first_trial=1.0
)
TOL_G, MAX_REJECT, TOL_OBJ, TOL_MU2, MAXIT, TOL_STEP = range(1, 7)


@pytree
class RNewtonResult(Located):
    """What `rnewton` returns. `info` is 1 for `tol.g`, 2 `max.reject`, 3 `tol.obj`, 4 `tol.mu2`,
    5 `maxit` and 6 `tol.step`."""

    objective: Scalar
    iterations: Scalar
    _evalf: Scalar
    evalg: Scalar
    maxgr: Scalar
    info: Scalar
    convergence: Scalar
    _hess: Array | None

    _SHOWN = ("par", "objective", "iterations", "info", "convergence")

    @property
    def hess(self) -> Any:
        """The latest model of the Hessian, without damping, if `return_hess` was set."""
        return labelled(self._shape, self._hess)


@pytree
class _Plan:
    method: RNewton
    limits: dict[str, Scalar]
    report_every: int = static()
    return_hess: bool = static()


@mending
def rnewton(
    x0: PyTree,
    fn: Function,
    gr: Function | None = None,
    he: Function | None = None,
    quasi: bool = True,
    method: str = "LBFGS",
    verbose: bool = False,
    return_hess: bool = False,
    control: Mapping[str, Any] | None = None,
    *,
    args: Any = (),
) -> RNewtonResult:
    """Minimise as minic's `rnewton` does, by the regularised method of Kanzow and Steck (2023).

    `method` is "LBFGS", "LSR1", "LPSB", "BFGS", "SR1" or "PSB". With `quasi=False` the Hessian
    `he` is used instead. A missing `gr` or `he` comes from autodiff. The manual's page "Coming
    from R" lists the entries of `control`.

    >>> import jmize
    >>> res = jmize.rnewton([0.0, 0.0], lambda x: sum((x - 2) ** 2), control={"tol.g": 1e-4})
    >>> res.par.round(3).tolist(), bool(res.convergence)
    ([2.0, 2.0], True)
    """
    c = read_control(control, DEFAULTS, aliases={"mu0_reject": "mu0"})
    for name in DEFAULTS:
        if name.startswith("tol_"):
            check_range(name, c[name])
    model = RNewton(
        choose("method", method, LIMITED + DENSE, prefix=True) if quasi else "exact",
        whole("m", c["m"]),
        **{name: c[name] * 1.0 for name in ("mu0", "sigma1", "sigma2", "c1", "c2", "pmin")},
        min_mu=c["tol_mu"],
        min_raised_mu=c["tol_mu"],
        max_gamma=through_numpy(lambda xp, tol: xp.divide(1, tol), c["tol_gamma"] * 1.0),
        caution=c["tol_c"],
        grad_reject=bool(c["grad_reject"]),
    )
    shape = Shape.of(x0)
    if not shape.size:
        raise ValueError("x0 must hold at least one number.")
    if return_hess:
        check_fits("return_hess", shape.size, instead="return_hess=False")
    objective = objective_of(shape, args, fn=fn, gr=gr, hs=he)
    limits = {name: c[name] * 1.0 for name in ("tol_g", "tol_obj", "tol_step", "tol_mu2")}
    limits |= {name: as_limit(name, c[name]) for name in ("maxit", "max_reject")}
    model.prepare(Layout.of(shape.layout.vector), objective)
    plan = _Plan(
        model, limits, whole("report_iter", c["report_iter"]) if verbose else 0, bool(return_hess)
    )
    result = RNewtonResult(shape, *run_traced(_run, plan, objective, shape.vector(x0, "x0")))
    if known(not_finite, result.objective):
        raise ValueError("fn is not finite at x0.")
    return result


def _run(plan: _Plan, objective: Objective, x: Array) -> tuple[Any, ...]:
    """Run `rnewton`. `notes` has the point before the last accepted step, and rejections since."""
    plan = cast_settings(plan, x.dtype)
    method, limits = plan.method, plan.limits
    start = objective.value_and_gradient(x)
    none = Counts(jnp.int32(0), jnp.int32(0))
    opened = when(
        norm_inf(start.g) > 0,
        lambda _: method.opening(objective, start, none, OPENING).point,
        start,
    )

    def arrive(turn: Turn) -> Turn:
        point, counts = objective.complete(turn.point._replace(g=None), turn.counts)
        turn = turn._replace(point=point, counts=counts).stop(
            [(jnp.all(jnp.abs(point.g) <= limits["tol_g"]), TOL_G)]
        )

        def update(memory: Any) -> Any:
            now = turn.now._replace(memory=method.learn(objective, memory, turn.notes[0], point))
            return method.with_hessian(objective, now, True)[0]

        return turn._replace(
            memory=in_place_when(turn.running, update, turn.memory)._replace(moved=False)
        )

    def advance(turn: Turn) -> Turn:
        turn = turn._replace(iter=turn.iter + 1)
        turn = in_place_when(turn.memory.moved, arrive, turn)
        return in_place_when(turn.running, lambda turn: _step(plan, objective, turn), turn)

    turn = first_turn(method, objective, opened, none, (start, 0)).stop(
        [(limits["maxit"] < 1, MAXIT)]
    )
    turn = loop(lambda turn: turn.running, advance, turn)
    point, memory, info = turn.point, turn.memory, turn.code
    g = when(memory.moved, lambda _: objective.gradient(point), point.g)
    hess = None
    if plan.return_hess:
        hess = memory.model if method.model == "exact" else memory.model.matrix(memory.gamma)
    converged = (info == TOL_G) | (info == TOL_OBJ) | (info == TOL_STEP)
    return point.x, point.f, turn.iter, *turn.counts, jnp.max(jnp.abs(g)), info, converged, hess


def _step(plan: _Plan, objective: Objective, turn: Turn) -> Turn:
    method, limits, point = plan.method, plan.limits, turn.point
    step = method.propose(objective, turn.now, g=False)
    level = step.tried & (
        jnp.abs(step.actual) <= limits["tol_obj"] * jnp.maximum(1, jnp.abs(point.f))
    )
    accepted = step.accepted & ~level
    memory, counts = turn.memory._replace(mu=step.mu, moved=accepted), step.counts
    if method.grad_reject and method.model in LIMITED:
        informative = step.tried & ~accepted & ~level & jnp.isfinite(step.point.f)
        seen, counts = when(
            informative, lambda _: objective.complete(step.point, counts), (point, counts)
        )
        memory = method.learn_from_rejection(memory, point, seen, informative)

    rejections = jnp.where(accepted, 0, turn.notes[1] + 1)
    reached = select(accepted, step.point._replace(g=point.g), point)
    if plan.report_every:
        row = {"iter": turn.iter, "f": reached.f, "gain": step.actual, "mu": step.mu}
        print_row(row, turn.iter % plan.report_every == 0)
    tests = [
        (level, TOL_OBJ),
        (rejections > limits["max_reject"], MAX_REJECT),
        (step.tried & (dot(step.d, step.d) <= limits["tol_step"]), TOL_STEP),
        (step.mu >= limits["tol_mu2"], TOL_MU2),
        (turn.iter >= limits["maxit"], MAXIT),
    ]
    return turn._replace(
        point=reached, memory=memory, counts=counts, notes=(point, rejections)
    ).stop(tests)
