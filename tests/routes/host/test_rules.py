"""Each of the host's rules gives what JAX does, on awkward values too, and NumPy never warns."""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jmize.routes.host.control import Context, as_function
from jmize.routes.host.rules import RULES, expression_for
from jmize.tracing.jaxprs import equations

pytestmark = pytest.mark.filterwarnings("error")

DRAWS = 60
REAL, WHOLE = ("float32", "float64"), ("int32", "int64", "uint32")
NUMBERS = (*REAL, *WHOLE)
ALL = (*NUMBERS, "bool")
SHAPES = ((), (5,))


def draw(random, shape, dtype):
    """Half of the arrays are ordinary. None is subnormal: XLA flushes those, and NumPy does not."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.asarray(random.random(shape) < random.choice([0.1, 0.5, 0.9]))[()]
    if dtype.kind == "f":
        largest = np.finfo(dtype).max
        plain = random.normal(size=shape) * 10.0 ** random.integers(-1, 2)
        special = [np.nan, np.inf, -np.inf, 0.0, -0.0, 0.0, -0.0, 1, -1, 0.5, 2.0**31, largest**0.6]
    else:
        limits = np.iinfo(dtype)
        plain = random.integers(max(limits.min, -3), 8, shape)
        special = [limits.min, limits.max, limits.max - 1, 0, 1, 31, 32, 64, max(limits.min, -1)]
    is_special = random.random(shape) < random.choice([0, 0, 0.3, 1])
    chosen = random.choice(np.array(special, dtype), shape)
    return np.where(is_special, chosen, np.asarray(plain).astype(dtype))[()]


CASES = {}


def case(name, function, dtypes, *signatures, ulps=0):
    """A signature has a shape for each operand, or a dtype of its own and then the shape."""
    for dtype in dtypes:
        for signature in signatures:
            types = [
                (one[1:], one[0]) if one and isinstance(one[0], str) else (one, dtype)
                for one in signature
            ]
            CASES.setdefault(name, []).append((function, types, ulps))


def entrywise(names, dtypes, operands, ulps=0):
    for name in names.split():
        function = getattr(lax, name, None) or getattr(lax, f"bitwise_{name}")
        case(name, function, dtypes, *[[shape] * operands for shape in SHAPES], ulps=ulps)


entrywise("add sub mul div rem", NUMBERS, 2)
entrywise("eq ne lt le gt ge max min", ALL, 2)
entrywise("and or xor", (*WHOLE, "bool"), 2)
entrywise("not", (*WHOLE, "bool"), 1)
entrywise("shift_left shift_right_arithmetic shift_right_logical", WHOLE, 2)
entrywise("neg square", NUMBERS, 1)
entrywise("abs sign", (*REAL, "int32"), 1)
entrywise("floor ceil is_finite sqrt stop_gradient", REAL, 1)
entrywise("exp exp2 log log1p cbrt rsqrt", REAL, 1, ulps=200)  # exp2 is exp of a rounded product.
entrywise("expm1 sinh cosh tanh logistic sin cos", REAL, 1, ulps=200)
if hasattr(lax, "log2"):  # JAX 0.10 divides by log 2.
    entrywise("log2", REAL, 1, ulps=200)
entrywise("pow", REAL, 2, ulps=4)
entrywise("nextafter", REAL, 2)
entrywise("clamp", NUMBERS, 3)
case("clamp", lax.clamp, REAL, [(), (5,), ()])
case("add_any", lambda x: jax.vjp(lambda y: (y, y), x)[1]((x, -x)), REAL, [()], [(5,)])
case("copy", jnp.copy, REAL, [(5,)])
case("optimization_barrier", lambda a, b: lax.optimization_barrier((a, b)), REAL, [(5,), ()])
for power in (1, 2, 3, 6, -1, -3):
    dtypes = NUMBERS if power > 0 else REAL
    case("integer_pow", functools.partial(lax.integer_pow, y=power), dtypes, [()], [(5,)], ulps=4)

AXES = [((5,), (0,)), ((2, 3), (1,)), ((2, 3), (0, 1)), ((1,), (0,))]
for shape, axes in AXES:
    for name, dtypes in {
        "sum": NUMBERS,
        "max": ALL,
        "min": ALL,
        "and": ["bool"],
        "or": ["bool"],
    }.items():
        reduce = functools.partial(getattr(lax, f"reduce_{name}"), axes=axes)
        case(f"reduce_{name}", reduce, dtypes, [shape], ulps=8 * (name == "sum"))
for name in ("argmax", "argmin"):
    case(name, functools.partial(getattr(jnp, name), axis=-1), ALL, [(5,)], [(2, 3)])
case("cumsum", lambda x: lax.cumsum(x, x.ndim - 1), NUMBERS, [(5,)], [(2, 3)], ulps=8)
PRODUCTS = {
    "i,i": [(4,), (4,)],
    "j,j": [(1,), (1,)],
    "ij,j": [(3, 4), (4,)],
    "ij,ik": [(3, 2), (3, 4)],
    "ij,kj": [(3, 1), (1, 1)],
    "bij,bjk->bik": [(2, 3, 4), (2, 4, 2)],
    "ijk,kj": [(2, 3, 4), (4, 3)],
}
for text, shapes in PRODUCTS.items():
    case("dot_general", lambda a, b, text=text: jnp.einsum(text, a, b), REAL, shapes, ulps=8)

case("select_n", lax.select, ALL, [("bool",), (), ()], [("bool",), (5,), (5,)])
case("select_n", lax.select, REAL, [("bool", 5), (5,), (5,)])
case("select_n", lambda k, *xs: lax.select_n(k & 3, *xs), REAL, [("int32", 5), *[(5,)] * 4])
for new in ALL:
    convert = functools.partial(lax.convert_element_type, new_dtype=new)
    case("convert_element_type", convert, [old for old in ALL if old != new], [()], [(5,)])
case(
    "bitcast_convert_type",
    lambda x: lax.bitcast_convert_type(x, "int32"),
    ["float32"],
    [()],
    [(5,)],
)
case("real", lambda a, b: lax.complex(a, b).real, REAL, [(5,), (5,)])
case("imag", lambda a, b: lax.complex(a, b).imag, REAL, [(), ()])
case("broadcast_in_dim", lambda x: jnp.broadcast_to(x, (2, 3)), ALL, [()], [(3,)], [(2, 1)])
case("broadcast_in_dim", lambda x: x[:, None], REAL, [(3,)])
case("reshape", lambda x: x.reshape(3, 2), REAL, [(6,)], [(2, 3)])
case("squeeze", jnp.squeeze, REAL, [(1,)], [(1, 3)])
case("transpose", lambda x: x.transpose(2, 0, 1), REAL, [(2, 3, 4)])
case("rev", lambda x: lax.rev(x, (1,)), REAL, [(2, 3)])
case("tile", lambda x: jnp.tile(x, (2, 1)), REAL, [(2, 3)])
case("iota", lambda x: x + lax.broadcasted_iota(x.dtype, (2, 3), 1), NUMBERS, [(2, 3)])
case("concatenate", lambda a, b: lax.concatenate([a, b], 1), ALL, [(2, 1), (2, 3)])
case("stack", lambda a, b: jnp.stack([a, b], -1), REAL, [(), ()], [(3,), (3,)])
case("split", lambda x: lax.split(x, (1, 0, 2), 1), REAL, [(2, 3)])
case("unstack", lambda x: jnp.unstack(x, axis=-1), REAL, [(3,)], [(2, 3)])
case("slice", lambda x: lax.slice(x, (1, 0), (2, 3), (1, 2)), REAL, [(2, 3)])
case("pad", lambda x, v: lax.pad(x, v, [(1, 0, 0), (0, 2, 1)]), ALL, [(2, 3), ()])
case("sort", lambda x, y: lax.sort((x, y), num_keys=1), ALL, [(6,), (6,)], [(2, 3), (2, 3)])
case(
    "platform_index", lambda x: lax.platform_dependent(x, cpu=jnp.negative, default=abs), REAL, [()]
)

for index in ("int32", "uint32"):
    at = (index,)
    case("dynamic_slice", lambda x, *i: lax.dynamic_slice(x, i, (2, 1)), REAL, [(4, 3), at, at])
    update = lambda x, y, *i: lax.dynamic_update_slice(x, y, i)  # noqa: E731
    case("dynamic_update_slice", update, REAL, [(4, 3), (2, 1), at, at])
SUBSCRIPTS = (lambda i: i, lambda i: (slice(None), i), lambda i: (i, i), lambda i: (i[:, None], i))
for mode in ("clip", "fill"):
    for pick in SUBSCRIPTS:
        for name, method in {"gather": "get", "scatter": "set", "scatter-add": "add"}.items():

            def subscripted(x, i, y, pick=pick, method=method, mode=mode):
                return getattr(x.at[pick(i)], method)(*[y] * (method != "get"), mode=mode)

            case(name, subscripted, ("float64", "int32"), [(4, 5), ("int32", 3), ()], ulps=4)
case("scatter", lambda x, i, y: x.at[1:, i].set(y), REAL, [(4, 5), ("int32",), (3,)])


def definite(a):
    """Most are, and well conditioned. The others are far from it, or not finite."""
    a = jnp.where(jnp.abs(a) > 1e6, a * jnp.inf, a)
    return a.T * a / (1 + a.T**2 * a**2) + jnp.where(a[0, 0] > -1, 4, -4) * jnp.eye(
        len(a), dtype=a.dtype
    )


def through_eigh(a):
    values, vectors = jnp.linalg.eigh(definite(a))
    return values, vectors * values @ vectors.T


def through_svd(a):
    u, values, vt = jnp.linalg.svd(definite(a)[:2], full_matrices=False)
    return values, u * values @ vt


case("cholesky", lambda a: lax.linalg.cholesky(definite(a)), REAL, [(3, 3)], ulps=50)
case("eigh", through_eigh, REAL, [(3, 3)], ulps=50)
case("svd", through_svd, REAL, [(3, 3)], ulps=50)
case("qr", lambda a: jnp.linalg.qr(definite(a)[:, :2]), REAL, [(3, 3)], ulps=50)
for lower in (False, True):
    for transposed in (False, True):

        def solved(a, b, lower=lower, transposed=transposed):
            options = {"left_side": True, "lower": lower, "transpose_a": transposed}
            return lax.linalg.triangular_solve(definite(a) * (a[0, 1] != 0), b, **options)

        case("triangular_solve", solved, REAL, [(3, 3), (3, 2)], ulps=50)

SUMS = ("reduce_sum", "cumsum", "dot_general", "scatter-add")
FACTORS = ("cholesky", "eigh", "svd", "qr", "triangular_solve")


def test_every_rule_has_a_case():
    assert set(CASES) == set(RULES) - (set() if hasattr(lax, "log2") else {"log2"})


def check_same(name, got, want, operands, ulps):
    assert (got.dtype, got.shape) == (want.dtype, want.shape)
    assert isinstance(got, np.ndarray if want.shape else np.generic)
    if want.dtype.kind != "f":
        return np.testing.assert_array_equal(got, want, err_msg=repr(operands))
    info, size = np.finfo(want.dtype), 0
    if name in (*SUMS, *FACTORS):  # Their rounding is that of the largest term.
        sizes = [np.max(np.abs(v[np.isfinite(v)]), initial=1) for v in map(np.asarray, operands)]
        with np.errstate(over="ignore"):
            size = min(np.prod(sizes, dtype=float), float(info.max))
        if size >= info.max:  # Whether a sum overflows depends on its order.
            return None
    tolerances = {"rtol": ulps * info.eps, "atol": info.tiny + ulps * float(info.eps) * size}
    np.testing.assert_allclose(got, want, **tolerances, err_msg=repr(operands))
    if not size:
        zero = (got == 0) & (want == 0)
        assert np.array_equal(np.signbit(got) & zero, np.signbit(want) & zero), operands


@pytest.mark.parametrize("name", CASES)
def test_a_rule_agrees_with_jax(name):
    random = np.random.default_rng(zlib.crc32(name.encode()))
    draws = [
        [[draw(random, *t) for t in types] for _ in range(DRAWS)] for _, types, _ in CASES[name]
    ]

    @jax.jit
    def everything(operands):
        pairs = zip(CASES[name], operands, strict=True)
        return [jax.tree.leaves(function(*own)) for (function, _, _), own in pairs]

    wanted = jax.device_get([everything(operands) for operands in zip(*draws, strict=True)])
    for k, (function, _, ulps) in enumerate(CASES[name]):
        closed = jax.make_jaxpr(function)(*draws[k][0])
        own = [one for one in equations(closed.jaxpr) if one.primitive.name == name]
        assert own and all(map(expression_for, own)), closed
        for operands, results in zip(draws[k], wanted, strict=True):
            before = [np.array(operand).tobytes() for operand in operands]
            for got, want in zip(on_host(closed, *operands), results[k], strict=True):
                check_same(name, got, want, operands, ulps)
            assert [operand.tobytes() for operand in operands] == before


_translated = functools.lru_cache(maxsize=1)(as_function)


def on_host(closed, *operands):
    context = Context(None, {})
    with np.errstate(all="ignore"):
        return _translated(closed)(context, *operands)


@pytest.mark.parametrize(
    ("function", "operand"),
    [
        (jax.scipy.special.digamma, np.linspace(1, 2, 3)),
        (jnp.fft.rfft, np.arange(4.0)),
        (lambda x: x * x + 1, np.linspace(0, 1, 5).astype(jnp.bfloat16)),
        (lambda seed: jax.random.normal(jax.random.key(seed), (3,)), np.int32(7)),
        (lambda x: lax.scan(lambda c, v: (c + v, c), 0.0, x, reverse=True)[1], np.arange(4.0)),
        (jax.vmap(lambda x: lax.while_loop(lambda v: v < 9, jnp.square, x)), np.arange(2.0, 5)),
        (lambda a: jnp.linalg.solve(a, a[0]), np.array([[1.0, 2], [3, 5]])),
    ],
)
def test_what_has_no_rule_goes_through_jax(function, operand):
    (got,) = on_host(jax.make_jaxpr(function)(operand), operand)
    want = np.asarray(function(jnp.asarray(operand)))
    assert got.dtype == want.dtype
    np.testing.assert_allclose(got.astype(complex), want.astype(complex), rtol=1e-13)
