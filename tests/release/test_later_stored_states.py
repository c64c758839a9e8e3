"""States that commits e754336 and d7a74ea saved open whole, and run on to the solution."""

import functools
import hashlib

import jax
import numpy as np
import pytest

import jmize
from tests.problems import ROOT, approx, recorded
from tests.release import stored_runs_v2, stored_runs_v3

RUNS = {2: stored_runs_v2.RUNS, 3: stored_runs_v3.RUNS}
IN_FILES = [(version, name) for version, runs in RUNS.items() for name in runs]
IN_FOLDERS = [
    (version, name)
    for version, name in IN_FILES
    if version == 3 or name in stored_runs_v2.THROUGH_ORBAX
]


def path_of(version, name):
    return ROOT / f"tests/data/states-v{version}" / name


def figures_of(version, name):
    return recorded(f"states-v{version}/figures")[name]


@functools.cache
def like_of(version, name, as_saved=False):
    """Version 2 looked for no pattern, so that a large problem had another default."""
    run, more = RUNS[version][name], {"sparsity": False} if as_saved and version == 2 else {}
    return jax.eval_shape(run._replace(options=run.options | more).optimizer().init, run.start)


def check_is_whole(version, name, state):
    saved = figures_of(version, name)
    assert jax.tree.structure(state) == jax.tree.structure(like_of(version, name, True))
    assert repr(state).startswith(f"State({saved['method']},")
    for field in ("iter", "f", "nf", "ng", "violation"):
        assert getattr(state, field) == saved[field], field
    assert (state._checksum, state._mended) == (state._frame.checksum, False)
    # The hash is of the leaves as that version had them.
    assert state._run.scale is None or state._run.scale == 1
    run, packed = state._run._replace(scale=None), 2**7 * state._checksum * (version == 3)
    trend = run.trend and run.trend._replace(creeping=0 - run.trend.creeping)
    leaves = jax.tree.leaves((run._replace(cause=run.cause + packed, trend=trend), state._carried))
    content = b"".join(np.asarray(leaf).tobytes() for leaf in leaves)
    assert hashlib.sha256(content).hexdigest() == saved["sha256"]


@pytest.mark.parametrize(("version", "name"), IN_FILES)
def test_a_file_opens_whole_and_can_be_saved_again(version, name, tmp_path):
    state = jmize.load_state(path_of(version, f"{name}.jmize"), like_of(version, name))
    check_is_whole(version, name, state)
    jmize.save_state(tmp_path / "again", state)
    check_is_whole(version, name, jmize.load_state(tmp_path / "again", like_of(version, name)))


@pytest.mark.parametrize(("version", "name"), IN_FOLDERS)
def test_an_orbax_folder_opens_whole(version, name):
    state = jmize.load_state(path_of(version, f"{name}.orbax"), like_of(version, name))
    check_is_whole(version, name, state)


@pytest.mark.parametrize(("version", "name"), IN_FILES)
def test_a_state_runs_on(version, name):
    opt = RUNS[version][name].optimizer()
    state = jmize.load_state(path_of(version, f"{name}.jmize"), like_of(version, name))
    saved, half_the_digits = figures_of(version, name), float(np.finfo(state.f.dtype).eps) ** 0.5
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
    if (
        "ineq" in RUNS[version][name].options
    ):  # Errors in the point enter f squared, and these as they are.
        expected = {"ball": 0, "floor": 2, "total": 1}
        found = jax.tree.map(float, res.multipliers.eq | res.multipliers.ineq)
        assert found == pytest.approx(expected, abs=half_the_digits**0.5)
