"""Programs that `test_sharding` runs, each in a process of its own."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jmize
from benchmarks.robustness import SPECIAL
from jmize.methods.base import METHODS


def collectives(function, *inputs):
    text = jax.jit(function).lower(*inputs).compile().as_text()
    pattern = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    return re.findall(pattern, text)


def valley(x, a):
    return (x[0] - a) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def four_devices(axis_type, whole=True):
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType[axis_type],))

    def put(array, *spec):
        return jax.device_put(array, NamedSharding(mesh, P(*spec)))

    jax.set_mesh(mesh)

    # A batch: no communication, by minimize_batch or by the user's own shard_map.
    starts, targets = put(np.zeros((16, 2)), "d"), put(np.linspace(1, 2, 16), "d")

    def batch(x, a, **options):
        return jmize.minimize_batch(valley, x, args=(a,), **options)

    def one(x, a):
        return jmize.minimize(valley, x, args=(a,))

    solvers = [lambda x, a, d=d: batch(x, a, mesh=mesh, driver=d).par for d in (None, "wide")]
    solvers.append(
        jax.shard_map(lambda x, a: jax.vmap(one)(x, a).par, in_specs=P("d"), out_specs=P("d"))
    )
    for solve in solvers if whole else solvers[:1]:
        assert collectives(solve, starts, targets) == []
        np.testing.assert_allclose(
            np.asarray(jax.jit(solve)(starts, targets))[:, 0], targets, atol=1e-6
        )
    if not whole:
        return print("ok")
    assert batch(starts, targets).par.sharding.spec[0] == "d"
    assert np.asarray(jax.jit(jax.vmap(one))(starts, targets).success).all()
    uneven = batch(np.zeros((7, 2)), np.linspace(1, 2, 7), mesh=mesh)
    np.testing.assert_allclose(np.asarray(uneven.par)[:, 0], np.linspace(1, 2, 7), atol=1e-6)

    # Data sharded through args: sums are reduced, and the data stays where it is.
    design = np.random.default_rng(0).normal(size=(64, 3))
    data = put(design, "d"), put(design @ [1.0, 2, 3], "d")

    def fit(*data):
        return jmize.minimize(
            lambda w, x, y: jnp.sum((jnp.sum(x * w, 1) - y) ** 2), jnp.zeros(3), args=data
        ).par

    assert {kind for _, kind in collectives(fit, *data)} == {"all-reduce"}
    np.testing.assert_allclose(fit(*data), [1, 2, 3], atol=1e-7)

    # One large vector: the history stays sharded, and only small arrays travel.
    n = 2**16
    x0, weights = put(np.zeros(n), "d"), put(np.linspace(1, 9, n), "d")

    def stiff(x, weights):
        return jnp.sum(weights * (x - 1) ** 2)

    def large(x, weights):
        return jmize.minimize(stiff, x, "LBFGS", args=(weights,))

    opt = jmize.Optimizer(stiff, "LBFGS")
    state = opt.init(x0, weights)
    for function, first in ((large, x0), (opt.step, state)):
        found = collectives(function, first, weights)
        assert {kind for _, kind in found} == {"all-reduce"}, found
        assert not any(re.search(r"\[[\d,]*\d{3}", shapes) for shapes, _ in found), found
    res = large(x0, weights)
    assert res.success and abs(np.asarray(res.par) - 1).max() < 1e-6
    for one in (res.state, state, opt.step(state, weights)):
        long = [leaf for leaf in jax.tree.leaves(one) if leaf.size >= n]
        assert len(long) == 4 and all(
            leaf.addressable_shards[0].data.size == leaf.size // 4 for leaf in long
        )
    print("ok")


def every_survey_under_shard_map():
    """Each kind of survey traces where the data differ between devices, alone and under `vmap`."""
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))

    def bowl(x, a):
        return jnp.sum(jnp.cosh(x - a))

    cases = [
        (bowl, 3, {}),
        (bowl, 3, {"lower": 0}),
        (bowl, 3, {"gr": "central"}),
        (bowl, 3, {"method": "NelderMead"}),
        (bowl, 300, {"lower": 0}),
        (jmize.squares(lambda x, a: jnp.sinh(x - a)), 3, {}),
    ]
    for fn, size, options in cases:

        def one(a, fn=fn, size=size, options=options):
            return jmize.minimize(fn, jnp.zeros(size), args=(a,), **options).par

        for solve in (jax.vmap(one), lambda a, one=one: one(a[0])[None]):
            mapped = jax.shard_map(solve, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
            assert jax.eval_shape(mapped, jnp.ones(4)).shape == (4, size)
    print("ok")


def split_parameters():
    """Every method takes a `par` that is split over an explicit mesh, and gives it back so."""
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,))
    jax.set_mesh(mesh)
    centre = jax.device_put(jnp.linspace(-2, 2, 128), NamedSharding(mesh, P("d")))

    def loss(x, centre):
        assert jax.typeof(x).sharding.spec == P("d")
        return jnp.sum(jnp.cosh(x - centre))

    def solve(method, **box):
        return jmize.minimize(loss, 0 * centre, method, args=(centre,), **box)

    for name in METHODS.keys() - SPECIAL | {"SANN"}:
        box = {"upper": 1} if METHODS[name].supports_bounds else {}
        par = jax.eval_shape(lambda name=name, box=box: solve(name, **box).par)
        assert par.sharding.spec == P("d")
    slopes = jax.grad(lambda c: jmize.minimize(loss, 0 * c, "LBFGS", args=(c,)).par.sum())(centre)
    np.testing.assert_allclose(slopes, 1, atol=1e-3)
    res = solve(None, lower=0 * centre - 1, upper=1)
    assert res.par.sharding.spec == P("d")
    np.testing.assert_allclose(res.par, np.clip(centre, -1, 1), atol=1e-3)

    start = {"rows": 0 * centre, "columns": 0 * centre + jnp.zeros((3, 1)), "whole": jnp.zeros(3)}
    opt = jmize.Optimizer(
        lambda p, c: loss(p["rows"], c) + jnp.sum((p["columns"] - p["whole"][:, None] - c) ** 2)
    )
    res = opt.run(opt.step(opt.init(start, centre), centre), centre)
    assert jax.tree.map(jax.typeof, res.par) == jax.tree.map(jax.typeof, start)
    np.testing.assert_allclose(res.par["rows"], centre, atol=1e-2)
    print("ok")


def one_of_two_processes(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
    )
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))

    def spread(a):
        return jax.make_array_from_callback(
            a.shape, NamedSharding(mesh, P("d")), lambda index: a[index]
        )

    def mine(a):
        return np.asarray(a.addressable_shards[0].data)

    targets = spread(np.linspace(1, 2, 8))
    res = jmize.minimize_batch(valley, spread(np.zeros((8, 2))), args=(targets,))
    np.testing.assert_allclose(mine(res.par)[:, 0], mine(targets), atol=1e-6)

    res = jmize.minimize(
        lambda x, t: jnp.sum(t * (x - t) ** 2), spread(np.zeros(8)), "LBFGS", args=(targets,)
    )
    np.testing.assert_allclose(mine(res.par), mine(targets), atol=1e-6)
    print("solved")
