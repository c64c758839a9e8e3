"""The form of a program is chosen when it is lowered, however it has been transformed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmize.tracing.platforms import by_platform

X = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])


def tangent(x):
    def quotient(tree):
        return {"tan": jnp.sin(tree[0]) / jnp.cos(tree[0])}

    return by_platform([x], cpu=lambda tree: {"tan": jnp.tan(tree[0])}, default=quotient)["tan"]


def slope(x):
    return jax.jvp(tangent, (x,), (jnp.ones_like(x),))[1]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (tangent, np.tan(X)),
        (jax.vmap(tangent, 1), np.tan(X).T),
        (slope, np.cos(X) ** -2),
        (jax.vmap(slope), np.cos(X) ** -2),
    ],
    ids=["plain", "vmap", "jvp", "both"],
)
def test_each_platform_gets_its_own_form_and_no_branch(function, expected):
    np.testing.assert_allclose(function(X), expected)
    np.testing.assert_allclose(jax.jit(function)(X), expected)
    for platform in ("cpu", "cuda", "tpu"):
        text = jax.jit(function).trace(X).lower(lowering_platforms=(platform,)).as_text()
        assert ("sine" in text) == (platform != "cpu")
        assert "stablehlo.case" not in text


def test_an_export_for_several_platforms_holds_both_forms():
    exported = jax.export.export(jax.jit(tangent), platforms=("cuda", "cpu"))(X)
    assert "sine" in exported.mlir_module()
    assert ".tan " in exported.mlir_module()
    np.testing.assert_allclose(exported.call(X), np.tan(X))


def test_the_other_form_is_traced_only_for_its_platform():
    traced = []

    def doubled(x):
        return by_platform(x, cpu=lambda x: 2 * x, default=lambda x: traced.append(x) or x + x)

    assert jax.jit(doubled)(1.0) == 2
    assert not traced
    jax.jit(doubled).trace(1.0).lower(lowering_platforms=("cuda",))
    assert len(traced) == 1
