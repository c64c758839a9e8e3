"""The picture of a fitted curve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.analysis.propagate import Quantities, propagated
from jmize.checks.validation import need
from jmize.fitting.fit import Fit
from jmize.fitting.residuals import Residuals
from jmize.fitting.sets import Sets
from jmize.inputs.columns import numbers_of
from jmize.inputs.host import HostFunction, call_for_array
from jmize.routes.choice import run_traced
from jmize.solve.options import as_args

CURVE = 400
"""The number of points along the curve."""

WIDTH = 2
"""The width of the band on each side, in standard errors."""


def fit(
    result: Fit,
    model: Callable[..., Any],
    x: Any,
    y: Any,
    sigma: Any = None,
    *,
    args: Any = (),
    axes: Any = None,
) -> Any:
    """The data, the fitted curve with a band of two standard errors, and below them the residuals.

    Args:
        result: From `curve_fit`. The next four arguments are those that it was given.
        model: It is evaluated between the points too.
        x: A vector.
        y: A real vector.
        sigma: Drawn as error bars. Masked points are left out.
        args: Further arguments for `model`.
        axes: The upper and the lower axes to draw on; new ones by default.
    """
    if not isinstance(result, Fit) or np.ndim(result.status):
        raise TypeError(f"result must be one fit from jmize.curve_fit; got {result!r}.")
    sets, data = Sets(None, (None,)).joined(x, y, sigma, omits=True)
    if data.y.ndim != 1 or np.iscomplexobj(data.y) or getattr(data.x, "shape", ()) != data.y.shape:
        raise ValueError("plot.fit draws a real vector y against a vector x of the same length.")
    used = data.used
    x, y = np.asarray(numbers_of(data.x), float)[used], np.asarray(data.y)[used]
    has_bars = sigma is not None and data.weights.ndim == 1
    grid = np.linspace(x.min(), x.max(), CURVE)
    curve, error = _curve(result, model, sets, grid, as_args(args))

    if axes is None:
        layout = {"sharex": True, "height_ratios": (3, 1), "layout": "constrained"}
        axes = need("matplotlib.pyplot").subplots(2, **layout)[1]
    above, below = axes
    bars = 1 / np.asarray(data.weights)[used] if has_bars else None
    above.errorbar(x, y, bars, fmt=".", color="0.3", linewidth=0.8, label="Data")
    (line,) = above.plot(grid, curve, label="Fit")
    band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    ends = curve - WIDTH * error, curve + WIDTH * error
    above.fill_between(grid, *ends, label=f"\N{PLUS-MINUS SIGN}{WIDTH} standard errors", **band)
    above.set(ylabel="y")
    above.legend()
    below.axhline(0, color=line.get_color())
    below.plot(x, -np.asarray(result.residuals)[used], ".", color="0.3")
    below.set(xlabel="x", ylabel="y - fit" if sigma is None else "(y - fit) / sigma")
    return axes


def _curve(
    result: Fit, model: Any, sets: Sets, grid: Any, args: tuple[Any, ...]
) -> tuple[Any, Any]:
    """The model and its standard error, by the delta method."""
    on_host, layout = isinstance(model, HostFunction), result._frame.layout
    predictions = Residuals(model.fn if on_host else model, on_host, sets).predictions
    like = jax.ShapeDtypeStruct(grid.shape, layout.dtype)

    def curve(par: Any, xp: Any = jnp) -> Any:
        return xp.broadcast_to(predictions(par, grid, *args), grid.shape)

    of = (lambda par: call_for_array(partial(curve, xp=np), like, par, ())) if on_host else curve
    quantities = Quantities.of(of, layout, result._carried, "central" if on_host else None)
    values, errors = run_traced(propagated, quantities, result._point.x, result._estimate)
    return np.asarray(values), np.asarray(errors)
