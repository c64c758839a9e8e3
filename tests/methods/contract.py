"""Every method and every search, with a problem that suits it."""

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from jmize import Status
from jmize.methods.base import METHODS

SEARCHES = {
    "HagerZhang": jmize.HagerZhang(),
    "Rasmussen": jmize.Rasmussen(),
    "Schmidt": jmize.Schmidt(),
    "Backtracking": jmize.Backtracking(),
    "Halving": jmize.Backtracking(step_down=0.5),
    "BoldDriver": jmize.BoldDriver(),
    "Parabolic": jmize.Parabolic(),
}
EVERYTHING = {
    **{name: kind() for name, kind in METHODS.items()},
    **{f"LBFGS-{name}": jmize.LBFGS(line_search=search) for name, search in SEARCHES.items()},
    "SD-Constant": jmize.SD(line_search=jmize.Constant(0.1)),
    "CG-preconditioned": jmize.CG("HZ+", "L-BFGS", first_trial=jmize.FirstTrial("hz", "hz")),
    "TN-warm": jmize.TN("L-BFGS", "strong", "L-BFGS"),
    "Newton-frozen": jmize.Newton(frozen=True),
    "Momentum-DBD": jmize.Momentum(0.5, base=jmize.DBD(), restart="gr"),
    **{f"RNewton-{model}": jmize.RNewton(model) for model in ("LSR1", "PSB", "exact")},
    "l1": jmize.SSBroyden(),
    "l1-LBFGSB": jmize.LBFGSB(),
}
KINDS = {*METHODS, "LBFGS-HagerZhang", "LBFGS-Backtracking", "Momentum-DBD", "l1"}
"""One configuration of each kind. The others are compiled once, and otherwise run on the host."""

FAINT_PENALTY = 1e-30
"""An `l1` that moves no solution, yet makes the method work within orthants."""


def parts(x, centre):
    d = x - centre
    return [jnp.arange(1, x.size + 1) ** 0.5 * d, d**2 / 5**0.5, jnp.sum(d) / 2**0.5, 2**0.5]


def bowl(x, centre):
    d = x - centre
    return (
        jnp.sum(jnp.arange(1, x.size + 1) * d**2) / 2 + jnp.sum(d**4) / 10 + jnp.sum(d) ** 2 / 4 + 1
    )


def bowl_gradient(x, centre):
    return jax.grad(bowl)(x, centre)


class Setup:
    def __init__(self, name):
        self.method = method = EVERYTHING[name]
        self.is_kind = name in KINDS
        self.size = 1 if isinstance(method, jmize.Brent) else 3
        self.box = {"lower": -4.0, "upper": 5.0} if isinstance(method, jmize.Brent) else {}
        if method.supports_constraints:
            self.box = {"ineq": lambda x, *_: 9 - jnp.sum(jax.tree.leaves(x)[0])}
        if name.startswith("l1"):
            self.box = {"l1": FAINT_PENALTY}
        self.is_squares = isinstance(method, jmize.LevenbergMarquardt)
        self.fn = self.objective(lambda bowl: bowl)
        self.centre = np.array([1.0, -0.5, 0.25])[: self.size]
        self.start = np.array([-1.0, 1.0, 2.0])[: self.size]

    def objective(self, around):
        """`around(bowl)`, or the same as a sum of squares."""
        return jmize.squares(around(parts)) if self.is_squares else around(bowl)

    def check_solved(self, res, x, centre, atol):
        if isinstance(self.method, jmize.SANN):  # It cannot know that it has a solution.
            assert res.status == Status.MAX_ITER
            atol = 0.25
        else:
            assert res.success, res
        np.testing.assert_allclose(x, centre, atol=atol)
