"""States that commit 7129c2a saved open whole, and run on to the solution."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmize
from jmize.methods.base import METHODS
from tests.problems import ROOT, approx, recorded
from tests.release.stored_runs import RUNS, STEPS, THROUGH_ORBAX, chain, spread

FOLDER = ROOT / "tests/data/states-v1-defaults"
FIGURES = recorded("states-v1-defaults/figures")
CHANGED = ("bounded", "large-costly")
"""The runs whose default method is no longer the same."""


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/data/states-v1").iterdir()), ids=lambda path: path.stem
)
def test_the_state_of_each_method_opens(path):
    """Each file is this run after two steps. Never write those files again."""
    box = {"lower": -4.0, "upper": 5.0} if METHODS[path.stem].supports_bounds else {}
    opt = jmize.Optimizer(
        lambda x: jnp.cosh(x - 1) + x**4, path.stem, store_progress=True, max_iter=4, **box
    )
    state = jmize.load_state(path, jax.eval_shape(opt.init, 3.0))
    assert state.iter == 2
    assert state.f == approx(np.cosh(state.par - 1) + state.par**4)


def check_runs_on(name, opt, state):
    saved = FIGURES[name]
    assert (state.iter, state.f, state.nf, state.ng) == (
        STEPS,
        saved["f"],
        saved["nf"],
        saved["ng"],
    )
    res = opt.run(state)
    assert res.success
    assert res.f == approx(1, abs=1e-6)
    return res


@pytest.mark.parametrize("name", RUNS)
def test_a_state_of_the_default_method_runs_on(name, tmp_path):
    opt = RUNS[name].optimizer()
    like = jax.eval_shape(opt.init, RUNS[name].start)
    state = jmize.load_state(FOLDER / f"{name}.jmize", like)
    res = check_runs_on(name, opt, state)
    if name == "progress":
        assert res.progress.f[0] == approx(chain(RUNS[name].start))
        assert res.progress.f[STEPS] == FIGURES[name]["f"]
        # The next step is the one that the release took, so the curvature came through.
        assert res.progress.f[STEPS + 1] == approx(FIGURES[name]["next_f"], rel=1e-9)
    if name == "float32-tree":
        assert (state.par["rows"], state.aux["offset"]) == (7, state.par["offset"])
    jmize.save_state(tmp_path / "again", state)
    assert jmize.load_state(tmp_path / "again", like).f == state.f


@pytest.mark.parametrize("name", THROUGH_ORBAX)
def test_an_orbax_checkpoint_runs_on(name):
    opt = RUNS[name].optimizer()
    folder, like = FOLDER / f"{name}.orbax", opt.init(RUNS[name].start)
    state = jmize.load_state(folder, like)
    check_runs_on(name, opt, state)
    in_file = jmize.load_state(FOLDER / f"{name}.jmize", like)
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (in_file, state)))


@pytest.mark.parametrize("name", CHANGED)
def test_the_pairs_of_a_former_default_become_the_matrix(name):
    opt = RUNS[name].optimizer()
    like = jax.eval_shape(opt.init, RUNS[name].start)
    state = jmize.load_state(FOLDER / f"{name}.jmize", like)
    assert repr(state).startswith("State(SSBroyden")
    assert jax.tree.structure(state) == jax.tree.structure(like)
    assert opt.step(state).f == approx(FIGURES[name]["next_f"], rel=1e-9)


def test_the_leaves_of_an_optax_state_run_on():
    """The file holds the leaves of `(params, state)` for `to_optax()` on `chain`."""
    tx, start = jmize.to_optax(), jnp.asarray(spread(3))
    with np.load(FOLDER / "optax.npz") as leaves:
        w, state = jax.tree.unflatten(
            jax.tree.structure((start, tx.init(start))), map(jnp.asarray, leaves.values())
        )
    assert (state.count, state.value) == (STEPS, FIGURES["optax"]["f"])
    value, grad = optax.value_and_grad_from_state(chain)(w, state=state)
    updates, state = tx.update(grad, state, w, value=value, grad=grad, value_fn=chain)
    assert chain(optax.apply_updates(w, updates)) == approx(FIGURES["optax"]["next_f"], rel=1e-9)
