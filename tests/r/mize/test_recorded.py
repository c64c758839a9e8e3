"""Runs recorded from the R package mize."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import PROBLEMS, by_id, recorded

RUN_ONLY = ("check_conv_every", "log_every", "verbose", "store_progress")


def functions(case):
    fn, diagonal = PROBLEMS[case["problem"]], case.get("hessian") == "diagonal"
    hessian = jax.hessian(fn)
    members = {
        "fn": fn,
        "gr": jax.grad(fn),
        "fg": lambda x: {"fn": fn(x), "gr": jax.grad(fn)(x)},
        "hs": lambda x: jnp.diag(hessian(x)) if diagonal else hessian(x),
        "hi": lambda x: 1 / jnp.diag(hessian(x)) if diagonal else jnp.linalg.inv(hessian(x)),
    }
    return {name: jax.jit(members[name]) for name in case["provide"]}


def decoded(value):
    if value == {"function": "t/(t+3)"}:
        return lambda t: t / (t + 3)
    return float(value) if value == "Inf" else value


def assert_close(got, want, rtol):
    want = np.array(want, float)
    np.testing.assert_allclose(got, want, rtol=rtol, atol=1e-12)


def iterates(case, fg, options):
    """A ramp depends on `max_iter`, so it is stepped; any other run is cut short."""
    if options.get("mom_schedule") != "ramp":
        for k in range(1, len(case["par_at"]) + 1):
            yield jmize.mize(case["par0"], fg, **options | {"max_iter": k}).last_par
        return
    par = case["par0"]
    opt = jmize.make_mize(par=par, fg=fg, **{k: v for k, v in options.items() if k not in RUN_ONLY})
    for _ in case["par_at"]:
        step = jmize.mize_step(opt, par, fg)
        opt, par = step.opt, step.par
        yield par


@pytest.mark.parametrize("case", **by_id(recorded("mize_runs")["cases"], 12))
def test_run_matches_r(case):
    fg, want, rtol = functions(case), case["result"], case["rtol"]
    options = {name: decoded(value) for name, value in case["options"].items()}
    res = jmize.mize(case["par0"], fg, **options)

    assert (res.nf, res.ng, res.iter, res.terminate.what) == tuple(
        want[k] for k in ("nf", "ng", "iter", "what")
    )
    assert_close(res.par, want["par"], rtol)
    assert_close(res.f, want["f"], rtol)
    for name, column in (case["progress"] or {}).items():
        if column is not None:
            assert len(res.progress[name]) == len(column)
            compared = [i for i, value in enumerate(column) if value is not None]
            exact = name in ("iter", "nf", "ng")
            assert_close(
                res.progress[name][compared], [column[i] for i in compared], 0 if exact else rtol
            )
    for got, expected in zip(iterates(case, fg, options), case["par_at"], strict=True):
        assert_close(got, expected, rtol)
