"""States that commit e754336 saved open whole, and run on to the solution."""

import functools
import hashlib

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jmize
from tests.problems import ROOT, approx, recorded
from tests.release.stored_runs_v2 import RUNS, THROUGH_ORBAX

FOLDER = ROOT / "tests/data/states-v2"
FIGURES = recorded("states-v2/figures")


@functools.cache
def like_of(name, **more):
    run = RUNS[name]
    return jax.eval_shape(run._replace(options=run.options | more).optimizer().init, run.start)


def check_is_whole(name, state):
    saved = FIGURES[name]
    assert jax.tree.structure(state) == jax.tree.structure(like_of(name, sparsity=False))
    assert repr(state).startswith(f"State({saved['method']},")
    for field in ("iter", "f", "nf", "ng", "violation"):
        assert getattr(state, field) == saved[field], field
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state))
    assert hashlib.sha256(content).hexdigest() == saved["sha256"]


@pytest.mark.parametrize("name", RUNS)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    state = jmize.load_state(FOLDER / f"{name}.jmize", like_of(name))
    check_is_whole(name, state)
    jmize.save_state(tmp_path / "again", state)
    check_is_whole(name, jmize.load_state(tmp_path / "again", like_of(name)))


@pytest.mark.parametrize("name", THROUGH_ORBAX)
def test_an_orbax_folder_opens_whole(name):
    folder = FOLDER / f"{name}.orbax"
    like, former = (
        jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like_of(name, **more))
        for more in ({}, {"sparsity": False})
    )
    check_is_whole(name, jmize.load_state(folder, like))
    with ocp.StandardCheckpointer() as checkpointer:
        check_is_whole(name, checkpointer.restore(folder, former))


@pytest.mark.parametrize("name", RUNS)
def test_a_state_runs_on(name):
    opt = RUNS[name].optimizer()
    state = jmize.load_state(FOLDER / f"{name}.jmize", like_of(name))
    saved, half_the_digits = FIGURES[name], float(np.finfo(state.f.dtype).eps) ** 0.5
    # A step may round otherwise than the release's did. An inner iteration that is cut short
    # magnifies that, up to the accuracy at which it stops.
    share = 1e-3 if name in ("squares-matrix-free", "augmented") else half_the_digits
    assert opt.step(state).f - saved["f"] == approx(saved["next_f"] - saved["f"], rel=share)
    res = opt.run(state)
    assert res.success
    assert res.f == approx(1, abs=half_the_digits)
    assert res.violation <= half_the_digits
    if name == "progress":
        assert res.progress.f[state.iter] == state.f
    if "ineq" in RUNS[name].options:  # Errors in the point enter f squared, and these as they are.
        expected = {"ball": 0, "floor": 2, "total": 1}
        found = jax.tree.map(float, res.multipliers.eq | res.multipliers.ineq)
        assert found == pytest.approx(expected, abs=half_the_digits**0.5)
