"""Single searches recorded from the R package mize, run on scalars alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.linesearch.base import Trial, settled
from tests.problems import by_id, recorded


def yanai(b1, b2):
    def gamma(b):
        return np.sqrt(1 + b**2) - b

    return lambda a: gamma(b1) * jnp.sqrt((1 - a) ** 2 + b2**2) + gamma(b2) * jnp.sqrt(a**2 + b1**2)


def plassmann(a):
    base = jnp.where(a <= 0.99, 1 - a, jnp.where(a >= 1.01, a - 1, (a - 1) ** 2 / 0.02 + 0.005))
    return base + 1.98 / (39 * np.pi) * jnp.sin(39 * np.pi * a / 2)


FUNCTIONS = {
    1: lambda a: -a / (a**2 + 2),
    2: lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
    3: plassmann,
    4: yanai(0.001, 0.001),
    5: yanai(0.01, 0.001),
    6: yanai(0.001, 0.01),
    7: lambda a: 0.3 * a - jnp.sin(a),
}
PHI = {number: jax.jit(jax.value_and_grad(phi)) for number, phi in FUNCTIONS.items()}
advance = jax.jit(lambda line_search, search, trial: line_search.advance(search, trial))


def build(case):
    shared = {name: case[name] for name in ("c1", "c2", "strong_curvature", "approx_armijo")}
    if case["line_search"] == "More-Thuente":
        extra = {
            "max_alpha": float(case.get("ls_max_alpha", np.inf)),
            "safe_cubic": case.get("ls_safe_cubic", False),
        }
        return jmize.MoreThuente(**shared, **extra, salvage=False)
    if case["line_search"] == "Schmidt":
        return jmize.Schmidt(**shared, min_step=1e-9)
    return {"Rasmussen": jmize.Rasmussen, "Hager-Zhang": jmize.HagerZhang}[case["line_search"]](
        **shared
    )


@pytest.mark.parametrize("case", **by_id(recorded("line_searches")["cases"]))
def test_search_matches_r(case):
    def at(alpha):
        alpha = jnp.asarray(alpha, float)
        poison = np.nan if alpha > case.get("nan_above", np.inf) else 0.0
        f, slope = PHI[case["function"]](alpha)
        return Trial(alpha, f + poison, slope + poison, payload=alpha)

    line_search, origin, trials = build(case), at(0.0), []
    search = line_search.start(origin, jnp.asarray(case["alpha0"], float))
    while not search.done and len(trials) < case["ls_max_fn"]:
        trials.append(float(search.alpha))
        search = advance(
            line_search, search._replace(last=len(trials) == case["ls_max_fn"]), at(search.alpha)
        )
    best = settled(line_search, search).best

    assert len(trials) == case["nfev"]
    np.testing.assert_allclose(trials, case["trials"], rtol=case["rtol"], atol=1e-12)
    np.testing.assert_allclose(best.alpha, case["alpha"], rtol=case["rtol"], atol=1e-12)
    assert best.payload == best.alpha
    assert bool(line_search.accepts(origin, best)) == case["acceptable"]
