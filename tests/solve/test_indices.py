"""A known subscript past the end is refused; a program that says what it means is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmize
from jmize.solve.indices import check_indices
from jmize.tracing.staging import stage

TABLE, GROUPS, PADDED = jnp.arange(3.0), np.array([1, 1, 2, 2]), np.array([0, 1, 2, 2])

SINGLE = {
    "plain": lambda x: x[1] + x[2],
    "negative": lambda x: x[-3],
    "a row": lambda x: jnp.outer(x, x)[2, :],
    "beside a stride": lambda x: jnp.outer(x, x)[::2, 2],
    "of data": lambda x: x * TABLE[3],
    "in a Python loop": lambda x: sum(j * x[j] for j in range(1, 3)),
    "times a zero": lambda x: x[2] * TABLE,
    "under jit": jax.jit(lambda x: x[2]),
    "an argument of jit": lambda x: jax.jit(lambda x, i: x[i])(x, 2),
    "under vmap": lambda x: jax.vmap(lambda row: row[2])(jnp.outer(x, x)),
    "in a branch": lambda x: lax.cond(x[0] > 0, lambda: x[2], lambda: x[1]),
    "in a loop": lambda x: lax.fori_loop(0, 3, lambda i, total: total + x[2], 0.0),
    "through where": lambda x: jnp.where(TABLE > 1, x[2], x[1]),
    "through relu": lambda x: jax.nn.relu(x[2]),
}
ARRAYS = {
    "groups from 1": lambda x: (x[GROUPS] - 1) ** 2,
    "a range from 1": lambda x: 2 * x[jnp.arange(1, 3)],
}
VALID = {
    "the ends": lambda x: x[-2] + x[-1] + x[1],
    "clip": lambda x: x.at[2].get(mode="clip") + x.at[jnp.array(2)].get(mode="clip"),
    "clip of many": lambda x: x.at[GROUPS].get(mode="clip"),
    "fill": lambda x: x.at[2].get(mode="fill", fill_value=0),
    "take": lambda x: jnp.take(x, GROUPS, mode="clip") + jnp.take(x, 2, mode="wrap"),
    "drop": lambda x: x.at[2].set(0, mode="drop"),
    "slices": lambda x: jnp.concatenate([x[1:9], x[5:], x[1:9:2]]),
    "dynamic_slice": lambda x: lax.dynamic_slice(x, (5,), (1,)).squeeze(),
    "dynamic_index": lambda x: lax.dynamic_index_in_dim(x, 2, keepdims=False),
    "clipped by hand": lambda x: x[jnp.clip(jnp.arange(5), 0, 1)] + x[jnp.arange(5) % 2],
    "guarded by where": lambda x: sum(jnp.where(i < 2, x[i], 0) for i in range(3)),
    "guarded by cond": lambda x: lax.cond(x.size > 2, lambda: x[2], lambda: x[1]),
    "padding under where": lambda x: jnp.where(PADDED < 2, x[PADDED] ** 2, 0),
    "padding times a mask": lambda x: x[PADDED] * (PADDED < 2),
    "padding cut off": lambda x: x[PADDED][:2],
    "unused": lambda x: (x[2], x[1])[1],
    "a traced index": lambda x: x[jnp.argmax(x) + 1],
    "library code": lambda x: jnp.interp(TABLE, x, x).sum() + jnp.median(x) + jnp.roll(x, 3)[0],
}


def check(function, data=()):
    check_indices("fn", stage(function, jnp.zeros(2)), data)


@pytest.mark.parametrize("name", [*SINGLE, *ARRAYS])
def test_a_subscript_past_the_end_is_refused(name):
    with pytest.raises(IndexError, match=r"fn reads index (2|3|-3) .* counts from 0"):
        check((SINGLE | ARRAYS)[name])


@pytest.mark.parametrize("name", VALID)
def test_a_valid_program_passes(name):
    check(VALID[name])


def from_one(x):
    return 100 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 2


START = np.zeros(2)
CALLS = {
    "optim": lambda: jmize.optim(START, from_one),
    "under jit": lambda: jax.jit(lambda x: jmize.optim(x, from_one))(START),
    "gr": lambda: jmize.optim(START, jnp.sum, lambda x: jnp.stack([x[1], x[2]]), "BFGS"),
    "args": lambda: jmize.optim(START, lambda x, group: x[group].sum(), args=(GROUPS,)),
    "generator": lambda: jmize.optim(START, jnp.sum, lambda key, x: x + x[2], "SANN"),
    "optim_hess": lambda: jmize.optim_hess(START, from_one),
    "mize": lambda: jmize.mize(START, from_one),
    "make_mize": lambda: jmize.make_mize(par=START, fg=from_one),
    "optimr": lambda: jmize.optimr(START, from_one),
    "opm": lambda: jmize.opm(START, from_one),
    "kktchk": lambda: jmize.kktchk(START, from_one),
    "rnewton": lambda: jmize.rnewton(START, from_one),
    "tn": lambda: jmize.r.tn(START, from_one),
    "minimize": lambda: jmize.minimize(from_one, START),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_front_end_refuses_an_index_counted_from_one(name):
    with pytest.raises(IndexError, match="index 2 of an axis of length 2"):
        CALLS[name]()


def test_fnchk_reports_it():
    check = jmize.fnchk(START, from_one)
    assert check.excode == -1
    assert "counts from 0" in check.msg


def test_arrays_of_indices_are_checked_only_when_the_data_are_given():
    check(ARRAYS["a range from 1"], None)
    with pytest.raises(IndexError):
        check(SINGLE["beside a stride"], None)
