"""An objective that itself calls an optimiser, as a profile likelihood does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize


def profile(a):
    """The inner minimum is a^2 / 2, so this is least at 2/3, with curvature 3."""
    inner = jmize.optim([0.0], lambda b: jnp.sum((b - a) ** 2 + b**2), None, "Brent", -3, 3)
    return inner.value + jnp.sum((a - 1) ** 2)


def test_the_hessian_of_a_profile():
    np.testing.assert_allclose(jmize.optim_hess([0.5], profile), [[3]], rtol=1e-4)


def test_an_inner_simplex_is_not_taken_for_a_constant():
    def through_par(a):
        control = {"reltol": 1e-14}
        inner = jmize.optim([1.0, 1.0], lambda b: jnp.sum((b - a) ** 2), control=control)
        return jnp.sum((inner.par - 2) ** 2)

    np.testing.assert_allclose(jmize.optim([0.0], through_par, method="BFGS").par, 2, rtol=1e-3)


@pytest.mark.exhaustive
def test_both_levels_on_the_host():
    inner = jmize.from_numpy(lambda b, a: (b - a) ** 2 + b**2)
    outer = jmize.from_numpy(
        lambda a: jmize.r.optimize(inner, (-3, 3), args=(a,)).objective + (a - 1) ** 2
    )
    np.testing.assert_allclose(jmize.r.optimize(outer, (-3, 3)).minimum, 2 / 3, rtol=1e-3)


OUTER = {
    "mize": lambda: jmize.mize([0.0], profile).par,
    "rnewton": lambda: jmize.rnewton([0.0], profile).par,
    "Rvmmin": lambda: jmize.r.Rvmmin([0.0], profile).par,
    "opm": lambda: jmize.opm([0.0], profile, method=[jmize.BFGS()], control={"kkt": False})["p1"],
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("outer", OUTER)
def test_optim_within_the_other_systems(outer):
    np.testing.assert_allclose(OUTER[outer](), 2 / 3, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.float32
def test_optim_within_optim_under_jit():
    res = jax.jit(lambda a: jmize.optim(a, profile, method="L-BFGS-B"))(jnp.zeros(1))
    np.testing.assert_allclose(res.par, 2 / 3, rtol=1e-3)
