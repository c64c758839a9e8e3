"""Each rule of the fused route gives JAX's result, NaN, infinities and signed zeros included."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import special, stats

import jmize
from jmize.routes.fused.elementary import ELEMENTARY
from jmize.routes.fused.special import SPECIAL
from tests.problems import run_python, table

EDGES = [0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 2, -2, 0.5, -0.5, 2.5, 3, -3]
both_widths = pytest.mark.parametrize("dtype", ["float32", "float64"])


def numbers(dtype, arity=1, decades=(-6, 2)):
    """Every combination of the edges, and then seeded ones of many sizes."""
    rng = np.random.default_rng(arity)
    if np.dtype(dtype).kind == "f":
        edges = EDGES
        drawn = rng.choice([-1, 1], (400, arity)) * 10 ** rng.uniform(*decades, (400, arity))
    else:
        limits = np.iinfo(dtype)
        edges = [0, 1, 2, 7, 31, 32, 63, 64, limits.max, limits.min, *[-1, -7] * (limits.min < 0)]
        drawn = rng.integers(limits.min, limits.max, (400, arity), dtype) >> rng.integers(
            0, 30, (400, arity), dtype
        )
    return list(
        np.concatenate(
            [np.array([*itertools.product(edges, repeat=arity)], dtype), drawn.astype(dtype)]
        ).T
    )


def check(function, *inputs, ulps=0, floor=0.0, in_axes=0):
    """To so many units in the last place, of the result or else of `floor`."""
    ours = jmize.vmap(function, in_axes, fuse=True)(*inputs)
    theirs = jax.jit(jax.vmap(function, in_axes))(*inputs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b)
            continue
        limits = np.finfo(a.dtype)
        share = ulps * limits.eps
        np.testing.assert_allclose(a, b, rtol=share, atol=share * floor + 2 * limits.tiny)
        are_zero = (np.asarray(a) == 0) & (np.asarray(b) == 0) & (floor == 0)
        np.testing.assert_array_equal(np.signbit(a)[are_zero], np.signbit(b)[are_zero])


EXACT = "neg abs sign floor ceil round is_finite square sqrt"
ROUNDED = (
    "rsqrt cbrt exp expm1 log log1p logistic sin cos tan asin acos atan tanh asinh acosh atanh erf"
)
UNARY = {name: (getattr(lax, name), 0) for name in EXACT.split()}
UNARY |= {name: (getattr(lax, name), 8) for name in ROUNDED.split()}
# An error in the last place of the exponent is a hundred in the result's.
UNARY |= {name: (getattr(lax, name), 128) for name in ("exp2", "sinh", "cosh", "erfc")}
UNARY |= {
    "log2": (jnp.log2, 8),
    "round to even": (jnp.round, 0),
    "integer_pow": (lambda x: [x**n for n in (-3, 0, 1, 2, 5)], 4),
    "constant powers": (lambda x: [x**p for p in (-1.0, 0.0, 1.0, 2.0, 3.0, 1.5)], 32),
    "conversions": (
        lambda x: [(1e8 * x).astype(t) for t in (bool, "u1", "i4", "u4", "i8", "f4", "f8")],
        0,
    ),
    "bits": (lambda x: (x + 0).view(f"i{x.dtype.itemsize}") * (x == x), 0),
}


@both_widths
@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_one_float(name, dtype):
    check(UNARY[name][0], *numbers(dtype), ulps=UNARY[name][1])


@both_widths
def test_the_ends_of_the_range(dtype):
    limits = np.finfo(dtype)
    high = (np.log(limits.max) + np.linspace(-2, 1, 50)).astype(dtype)
    check(lambda x: [lax.exp(x), lax.expm1(x), lax.exp(-x), lax.logistic(-x)], high, ulps=8)
    functions = (lax.log, lax.log1p, lax.asinh, lax.acosh, lax.atan, lax.tanh, lax.erfc, lax.cbrt)
    sizes = np.geomspace(4 * limits.tiny, limits.max / 4, 99, dtype=dtype)
    check(lambda x: [f(x) for f in functions], sizes, ulps=128)


def test_an_angle_of_many_periods():
    angles = np.geomspace(1e3, 1e9, 200, dtype="f4")
    check(lambda x: [lax.sin(x), lax.cos(-x)], angles, ulps=4, floor=1)
    huge = jmize.vmap(lax.sin, fuse=True)(np.geomspace(1e9, 1e300, 50))
    assert np.all(np.abs(huge) <= 1)


BINARY = {
    **{name: (getattr(lax, name), 0) for name in ["add", "sub", "mul", "div", "rem", "max", "min"]},
    **{name: (getattr(lax, name), 0) for name in ["eq", "ne", "lt", "le", "gt", "ge"]},
    "clamp": (lambda a, b: lax.clamp(a, b, a + 1), 0),
}
FLOATS_ALONE = {
    "pow": (lax.pow, 1024),
    "atan2": (lax.atan2, 8),
    "nextafter": (lax.nextafter, 0),
    "total order": (
        lambda a, b: [jnp.searchsorted(a[None], b, side) for side in ("left", "right")],
        0,
    ),
}
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"


@both_widths
@pytest.mark.parametrize("name", BINARY | FLOATS_ALONE)
def test_a_function_of_two_floats(name, dtype):
    function, ulps = (BINARY | FLOATS_ALONE)[name]
    check(function, *numbers(dtype, 2), ulps=ulps if dtype == "float64" else min(ulps, 8))


@pytest.mark.parametrize("dtype", ["int8", "uint16", "int32", "uint32", "int64", "uint64"])
def test_functions_of_whole_numbers(dtype):
    names = BITS.split()[: 4 if np.dtype(dtype).itemsize < 4 else None]
    functions = [f for f, _ in BINARY.values()] + [getattr(lax, name) for name in names]

    def everything(a, b):
        own = ~a, jnp.abs(a), jnp.sign(a), -a, a**3, a // 7, a % 3, a.astype("f8"), a.astype("i4")
        return [f(a, b) for f in functions], own

    check(everything, *numbers(dtype, 2))


def test_functions_of_flags():
    a, b = np.array([*itertools.product([False, True], repeat=2)]).T
    functions = (lax.eq, lax.ne, lax.lt, lax.ge, lax.max, lax.min, lax.bitwise_xor)
    check(lambda a, b: [*(f(a, b) for f in functions), a & ~b, a | b, a + 0.5], a, b)


def test_a_mask_hides_a_nan_as_it_does_in_xla():
    check(lambda x: (x > 0) * jnp.log(x), np.array([-1.0, 1.0, np.nan]), floor=1)


def test_every_function_is_in_these_tables():
    covered = {*UNARY, *BINARY, *FLOATS_ALONE, *BITS.replace("bitwise_", "").split()}
    by_others = {"add_any", "not", "eq_to", "lt_to", "le_to", "one_minus_square", "polynomial"}
    assert {*ELEMENTARY, *SPECIAL} - covered - by_others == {"lgamma", "digamma", "polygamma"}


@both_widths
@pytest.mark.parametrize("order", [-1, 0, 1, 2, 3])
def test_the_gamma_function_and_its_derivatives(order, dtype):
    """JAX's own lose digits in float32, so the judge is SciPy. Its versions differ at 0."""
    function = {-1: lax.lgamma, 0: lax.digamma}.get(
        order, functools.partial(special.polygamma, order)
    )
    x = np.append(np.geomspace(1e-6, 1e6, 300), -np.arange(9) - np.linspace(0.1, 0.4, 9)).astype(
        dtype
    )
    wide = (x := np.append(x, x[0] * 0)).astype(float)
    right = scipy.special.gammaln(wide) if order < 0 else scipy.special.polygamma(order, wide)
    share = 64 * np.finfo(dtype).eps
    np.testing.assert_allclose(
        jmize.vmap(function, fuse=True)(x), right, share, share * (order < 1)
    )
    check(function, np.array([-1, -2, np.nan, np.inf][: 3 + (order < 1)], dtype))


def numbered(*shape):
    return np.random.default_rng(len(shape)).normal(size=(7, *shape))


ON_ARRAYS = {
    "reductions": lambda a, i: [
        f(a, axis)
        for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
        for axis in (0, 1, None)
    ],
    "of flags": lambda a, i: [
        f(a > 0, axis) for f in (jnp.any, jnp.all, jnp.argmax) for axis in (0, 1)
    ],
    "cumulative": lambda a, i: [
        f(a, axis, reverse)
        for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, lax.cumlogsumexp)
        for axis, reverse in ((0, False), (1, True))
    ],
    "products": lambda a, i: [
        a @ a.T,
        a[:, 0] @ a,
        jnp.einsum("ij,ij->j", a, a),
        jnp.outer(a[0], a[:, 0]),
    ],
    "arrangements": lambda a, i: [
        *(
            a.T,
            a.ravel(),
            a[::-1, ::2],
            jnp.diff(a),
            jnp.tile(a, 2),
            jnp.pad(a, 1),
            jnp.vstack([a, -a]),
        ),
        *(
            jnp.split(a, [1], 1),
            jnp.unstack(a),
            jnp.stack([a, a], 1),
            jnp.diag(a),
            lax.pad(a, 7.0, [(-1, 2, 1), (1, -2, 0)]),
            a[:0].sum(0),
        ),
    ],
    "gathers": lambda a, i: [
        *(a[i[0]], a[:, i], a[i, i], a[0, np.array([2, 0])], a[0].at[i].get(mode="fill")),
        jnp.take_along_axis(a, jnp.resize(i, (len(a), 2)), 1, mode="clip"),
    ],
    "scatters": lambda a, i: [
        *(a.at[i[0]].set(1.0), a.at[:, i].add(a[:, :1]), a.at[0, i].max(0.5), a.at[1:, 1].mul(2.0)),
        a[0].at[i].min(0.0, mode="clip"),
    ],
    "windows": lambda a, i: [
        lax.dynamic_slice(a, i[:2], (2, 2)),
        lax.dynamic_update_slice(a, a[:2, :2], i[:2]),
    ],
    "sorting": lambda a, i: [jnp.sort(a), jnp.argsort(jnp.round(a), 0), jnp.median(a[0])],
    "interpolation": lambda a, i: jnp.interp(a[0], jnp.linspace(-1, 1, a.shape[1]), a[1]),
    "a recurrence's gradient": lambda a, i: jax.grad(
        lambda a: lax.scan(lambda c, x: (jnp.tanh(c * x[0] + x[1]),) * 2, 0.0, a.T)[1].sum()
    )(a),
    "a mapped loop": lambda a, i: jax.vmap(
        lambda x: lax.while_loop(lambda v: jnp.abs(v).sum() > 1, lambda v: v / 2, x)
    )(a),
    "densities": lambda a, i: jax.hessian(
        lambda p: jnp.sum(
            stats.t.logpdf(a[0], p[0])
            + special.log_ndtr(a[1] / p[1])
            + jnp.sinc(p[0] * a[1])
            + jax.checkpoint(jax.nn.softplus)(jnp.polyval(p, a[0]))
            + jnp.arcsin(a[0] / p[1] / 9)
        )
    )(jnp.array([3.0, 4.0])),
}


@pytest.mark.parametrize("shape", [(3, 4), (3, 25), (21, 20)], ids=["short", "long", "both long"])
@pytest.mark.parametrize("name", ON_ARRAYS)
def test_an_operation_on_arrays(name, shape):
    a = numbered(*shape)
    a[1, 1, 2], a[3, :2] = np.nan, -0.0
    a[2, 0, 0] = 0 if name in ("a mapped loop", "densities") else np.inf
    indices = np.random.default_rng(0).integers(-30, 30, (7, 5)) // np.arange(1, 8)[:, None] ** 2
    check(ON_ARRAYS[name], a, indices, ulps=512, floor=1)


@pytest.mark.parametrize("size", [1, 2, 17])
def test_the_spare_lanes_of_a_vector_have_no_say_in_an_index(size):
    rows = np.tile(np.arange(30.0), (size, 1))
    check(lambda row, back: jnp.cumsum(row)[20 - back.sum()], rows, np.full((size, 3), 3))


@pytest.mark.parametrize("first", table([0, 12, 24, 36], 0))
def test_random_programs_agree_and_never_abort(first):
    code = f"from tests.routes.fused.random_programs import main; main({first}, 12)"
    assert run_python(code).split() == ["12"]
