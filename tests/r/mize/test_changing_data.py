"""`mize_step` follows an objective that changes between steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from jmize.r.mize.digest import _digest

WEIGHTS, START = np.array([1.0, 3, 9]), np.array([2, -1, 0.5])
LEAST_AT_MINUS_TWO = 4.170098  # Reached by R's mize.


def bowl(x, centre):
    return (WEIGHTS * (x - centre) ** 2).sum() + (x**4).sum() / 7


def follow(objectives, **options):
    """Step once on each pair of `fg` and `args`."""
    par, opt = START, None
    for fg, args in objectives:
        opt = opt or jmize.make_mize(par=par, fg=fg, args=args, **options)
        res = jmize.mize_step(opt, par, fg, args=args)
        opt, par = res.opt, res.par
    return res


def on_host(centres):
    now = []
    fn = jmize.from_numpy(lambda x: bowl(x, now[-1]))
    for centre in centres:
        now.append(centre)
        yield fn, ()


WAYS = {
    "an array in args": lambda centres: ((bowl, (np.array(c * 1.0),)) for c in centres),
    "an integer in args": lambda centres: ((bowl, (c,)) for c in centres),
    "a closure": lambda centres: ((lambda x, c=c: bowl(x, c * 1.0), ()) for c in centres),
    "a host function's own state": on_host,
}


@pytest.mark.parametrize("way", WAYS)
def test_steps_follow_new_data(way):
    res = follow(WAYS[way]([1] * 16 + [-2] * 12))
    np.testing.assert_allclose([res.f, bowl(res.par, -2)], LEAST_AT_MINUS_TWO, atol=1e-4)


def test_only_a_change_costs_an_evaluation():
    steady = follow((bowl, (np.array(1.0),)) for _ in range(4))
    whole = jmize.mize(START, bowl, max_iter=4, args=(np.array(1.0),))
    assert (steady.nf, steady.ng) == (whole.nf, whole.ng)
    same, other = (
        jmize.mize_step_summary(steady.opt, steady.par, bowl, calc_fn=True, args=(np.array(c),))
        for c in (1.0, -2.0)
    )
    assert (same.nf, other.nf) == (steady.nf, steady.nf + 1)
    np.testing.assert_allclose([same.f, other.f], [bowl(steady.par, 1), bowl(steady.par, -2)])


def scanned(centres, **options):
    def step(carry, centre):
        res = jmize.mize_step(*carry, bowl, args=(centre,))
        return (res.opt, res.par), None

    opt = jmize.make_mize(par=START, fg=bowl, args=(centres[0],), **options)
    return jax.lax.scan(step, (opt, jnp.asarray(START)), centres)[0][1]


@pytest.mark.float32
def test_new_data_in_a_scan():
    par = scanned(jnp.repeat(jnp.array([1.0, -2.0]), 20))
    np.testing.assert_allclose(bowl(par, -2), LEAST_AT_MINUS_TWO, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("BFGS", "TN", "DBD")),
        *({"line_search": name} for name in ("HZ", "Backtracking")),
        {"method": "SD", "line_search": "Bold"},
        {"method": "CG", "step_next_init": "slope"},
        {"method": "Momentum", "mom_schedule": 0.5, "restart": "fn"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_each_kind_of_memory_moves_on_after_it_has_converged(options):
    par = scanned(jnp.repeat(jnp.array([1.0, -2.0]), np.array([200, 60])), **options)
    np.testing.assert_allclose(bowl(par, -2), LEAST_AT_MINUS_TWO, atol=1e-4)


def test_the_digest_sees_order_sign_and_the_last_bit():
    data = [
        [1.0, 2.0],
        [2.0, 1.0],
        [-1.0, -2.0],
        [1.0, np.nextafter(2, 3)],
        [1.0, 2.0, 0.0],
        [True, False],
        [False, True],
        [1j, 2],
    ]
    others = [jax.random.key(0), jax.random.key(1)]
    digests = {tuple(jax.jit(_digest)(one).tolist()) for one in [*map(np.array, data), *others]}
    assert len(digests) == len(data) + len(others)
