import json
import zipfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jmize
from tests.problems import START, rosenbrock

OPT = jmize.Optimizer(rosenbrock, "LBFGS")


@pytest.fixture
def saved(tmp_path):
    jmize.save_state(tmp_path / "state", OPT.step(OPT.init(START)))
    return tmp_path / "state"


def test_every_kind_of_leaf_survives(tmp_path):
    par = {
        "w": jnp.ones(2, jnp.bfloat16),
        "z": 1j,
        "key": jax.random.key(3),
        "n": jnp.arange(2),
        "act": jnp.tanh,
    }
    opt = jmize.Optimizer(
        lambda p: (jnp.sum(p["w"] ** 2) + abs(p["z"]), p["w"]),
        has_aux=True,
        store_progress=True,
        max_iter=3,
    )
    state = opt.step(opt.init(par))
    jmize.save_state(tmp_path / "state", state)
    loaded = jmize.load_state(tmp_path / "state", opt.init(par | {"key": jax.random.key(0)}))
    assert loaded.par["key"] == par["key"]
    assert jax.tree.map(jax.typeof, loaded) == jax.tree.map(jax.typeof, state)
    for got, want in zip(*(jax.tree.leaves(s._run) for s in (loaded, state)), strict=True):
        assert np.asarray(got).tobytes() == np.asarray(want).tobytes()


def test_a_damaged_file_is_refused(saved):
    like, whole = OPT.init(START), saved.read_bytes()
    flipped = whole.replace(np.asarray(OPT.step(like).par).tobytes(), bytes(16))
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:-1], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not a jmize state"):
            jmize.load_state(saved, like)


@pytest.mark.parametrize(
    ("method", "start", "message"),
    [
        ("CG", START, "in method: it has LBFGS"),
        ("LBFGS", np.ones(3), "shapes and dtypes of par"),
        ("LBFGS", START.astype("f4"), "float32"),
        (jmize.LBFGS(3), START, "other settings"),
    ],
)
def test_another_method_or_shape_is_refused(saved, method, start, message):
    with pytest.raises(ValueError, match=message):
        jmize.load_state(saved, jmize.Optimizer(rosenbrock, method).init(start))


def test_a_later_version_is_refused(saved):
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jmize-state", "version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        jmize.load_state(saved, OPT.init(START))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jmize.save_state(saved, OPT.init(START))
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_orbax_round_trip(tmp_path):
    state = OPT.step(OPT.step(OPT.init(START)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "orbax", OPT.init(START))
    chex.assert_trees_all_equal(
        jax.tree.leaves(OPT.step(restored)), jax.tree.leaves(OPT.step(state))
    )
