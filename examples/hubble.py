"""Fit every source in the Hubble Deep Field, in float32 and on JAX's default device.

The picture is NASA's, and comes with scikit-image.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from skimage import color, data, feature

import jmize

PIXELS = np.mgrid[-3:4, -3:4].reshape(2, -1).astype(np.float32)
NAMES = ("height", "row", "column", "width", "sky")
LOWER, UPPER = np.array([0, -3, -3, 0.3, 0]), np.array([np.inf, 3, 3, 10, np.inf])
SAMPLE = 100

AGREEMENT = 0.05
"""The most by which SciPy's estimates and errors may differ, in standard errors."""


def spot(par: Any, pixels: Any, xp: Any = jnp) -> Any:
    """A round Gaussian on a level sky."""
    height, row, column, width, sky = par
    squares = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return height * xp.exp(-squares / (2 * width**2)) + sky


def fit(patch: jax.Array) -> jmize.Fit:
    """One source, from the range of its pixels."""
    start = jnp.array([patch.max() - patch.min(), 0, 0, 1.5, patch.min()])
    return jmize.curve_fit(spot, PIXELS, patch, start, lower=LOWER, upper=UPPER)


def patches() -> np.ndarray:
    """The 7 by 7 pixels around each local maximum that stands out from the sky, as a row."""
    picture = 255 * color.rgb2gray(data.hubble_deep_field())
    peaks = feature.peak_local_max(picture, min_distance=3, threshold_abs=40, exclude_border=3)
    windows = np.lib.stride_tricks.sliding_window_view(picture, (7, 7))
    return windows[peaks[:, 0] - 3, peaks[:, 1] - 3].reshape(len(peaks), -1).astype(np.float32)


def disagreement(patch: np.ndarray, par: np.ndarray, errors: np.ndarray) -> float:
    """How far SciPy, in float64, goes on from a fit, or its errors lie from the fit's own."""
    theirs, covariance = scipy.optimize.curve_fit(
        lambda pixels, *par: spot(par, pixels, np),
        PIXELS.astype(float),
        patch.astype(float),
        par.astype(float),
        bounds=(LOWER, UPPER),
        ftol=1e-14,
    )
    differences = np.array([theirs - par, np.diag(covariance) ** 0.5 - errors])
    return float(np.max(abs(differences) / errors))


def main() -> None:
    """Print the speed and the brightest sources, and fail unless SciPy agrees."""
    pictures, fit_all, seconds = jnp.asarray(patches()), jmize.vmap(fit), []
    for _ in range(4):
        began = time.perf_counter()
        fits = jax.block_until_ready(fit_all(pictures))
        seconds.append(time.perf_counter() - began)
    count, device = len(pictures), jax.devices()[0].device_kind
    print(f"{count:,} sources on {device}: {int(fits.success.sum()):,} fits succeeded.")
    print(f"{count / min(seconds):,.0f} fits a second, after a first call of {seconds[0]:.1f} s.\n")

    par, errors = np.asarray(fits.par), np.asarray(fits.stderr)
    # An estimate on a bound has no error, and a source within one pixel has no height to speak of.
    resolved = np.flatnonzero(np.isfinite(errors).all(axis=1) & (errors[:, 0] < par[:, 0]))
    sample = np.random.default_rng(0).choice(resolved, SAMPLE, replace=False)
    print("".join(f"{name:>18}" for name in NAMES))
    for i in sample[:5]:
        print("".join(f"{p:>10.2f} ± {e:5.2f}" for p, e in zip(par[i], errors[i], strict=True)))

    worst = max(disagreement(np.asarray(pictures[i]), par[i], errors[i]) for i in sample)
    print(f"\n{len(resolved):,} are resolved, and clear of the bounds. On {SAMPLE} of those,")
    print(f"SciPy's estimates and errors differ by at most {worst:.0e} standard errors.")
    if not (worst <= AGREEMENT and fits.success.mean() > 0.99):
        raise SystemExit("The fits have failed, or SciPy disagrees with them.")


if __name__ == "__main__":
    main()
