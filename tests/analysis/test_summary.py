import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmize
from tests.problems import approx

CENTRES, WIDTHS = np.array([1e6 + 0.5, 2, 3, 4]), np.array([1e-3, 2, 1, 1])


def bowl(p, widths):
    x = jnp.concatenate([p["<a>"], jnp.stack([p["b"]["held"], p["b"]["low"]])])
    return jnp.sum(((x - CENTRES) / widths) ** 2) / 2


def fit(**options):
    start = {"<a>": np.zeros(2), "b": {"held": 7.0, "low": 9.0}}
    box = {"lower": {"b": {"low": 5}}, "fixed": {"b": {"held": True}}}
    return jmize.minimize(bowl, start, args=(WIDTHS,), **box, **{"max_iter": 99} | options)


def test_the_table_has_names_errors_intervals_and_places():
    table = jmize.summary(bowl, fit(), args=(WIDTHS,), level=0.9)
    frame = table.to_dataframe()
    assert list(frame.index) == ["<a>[0]", "<a>[1]", "b.held", "b.low"]
    assert list(frame.status) == ["free", "free", "held", "on lower bound"]
    assert list(frame.estimate) == approx([1e6 + 0.5, 2, 7, 5])
    np.testing.assert_allclose(frame.stderr, [1e-3, 2, np.nan, np.nan])
    assert (frame.ci_lower.iloc[1], frame.ci_upper.iloc[1]) == approx((-1.2897073, 5.2897073))
    lines = str(table).splitlines()
    assert lines[1].split() == ["estimate", "std.", "error", "5%", "95%", "z", "p"]
    assert lines[2].split()[:5] == [
        "<a>[0]",
        "1000000.5",
        "0.001",
        "1000000.49836",
        "1000000.50164",
    ]
    assert lines[4].split() == ["b.held", "7", *"-----", "held"]
    assert "<th>&lt;a&gt;[0]</th><td>1000000.5</td>" in table._repr_html_()


def test_what_cannot_be_believed_is_said():
    assert "DID NOT CONVERGE" in str(jmize.summary(bowl, fit(max_iter=0), args=(WIDTHS,)))
    table = jmize.summary(bowl, fit(), args=(WIDTHS * [1, np.inf, 1, 1],))
    np.testing.assert_allclose(table.stderr, [1e-3, np.inf, np.nan, np.nan])
    assert "fn has no curvature in <a>[1]" in str(table)
    with pytest.raises(TypeError, match="res must be a result"):
        jmize.summary(bowl, {"a": 1.0})


def test_a_series_lends_its_labels():
    def fn(x):
        return -jnp.sum(x**2)

    res = jmize.minimize(fn, pd.Series({"z": 0.0, "a": 0.0}), "SANN", max_iter=0, maximize=True)
    table = jmize.summary(fn, res)
    assert table.names == ("z", "a")
    assert list(table.stderr) == approx([0.5**0.5] * 2)
