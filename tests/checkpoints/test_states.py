import collections
import json
import os
import zipfile

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jmize
from tests.problems import ROOT, START, approx, rosenbrock, run_python
from tests.release import stored_runs_v2, stored_runs_v3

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
        archive.writestr("header.json", json.dumps({"format": "jmize-state", "version": 99}))
    with pytest.raises(ValueError, match="format version 99"):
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


def through_orbax(state, like, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", state)
    return jmize.load_state(folder / "orbax", like)


def through_a_file(state, like, folder):
    jmize.save_state(folder / "state", state)
    return jmize.load_state(folder / "state", like)


def bowl(par):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(par))


def started(par=START, method=None, **options):
    return jmize.Optimizer(bowl, method, **options).init(par)


def naming(*names):
    return lambda x: {name: x[k] - 3 for k, name in enumerate(names)}


MISMATCHES = {
    "names": ({"par": {"mean": 5.0, "sd": 2.0}}, {"par": {"mean": 5.0, "deviation": 2.0}}),
    "shapes": ({"par": np.ones((2, 3))}, {"par": np.ones((3, 2))}),
    "dtype": ({}, {"par": START.astype("f4")}),
    "method": ({"method": "BFGS"}, {"method": "DFP"}),
    "settings": ({"method": jmize.LBFGS(3)}, {"method": jmize.LBFGS(4)}),
    "maximize": ({}, {"maximize": True}),
    "constraints' names": ({"eq": naming("a", "b")}, {"eq": naming("a", "c")}),
    "constraints' kinds": (
        {"eq": naming("a"), "method": "AugmentedLagrangian"},
        {"ineq": naming("a"), "method": "AugmentedLagrangian"},
    ),
}


@pytest.mark.parametrize("store", [through_orbax, through_a_file])
@pytest.mark.parametrize("name", MISMATCHES)
def test_the_state_of_another_problem_is_refused(name, store, tmp_path):
    with pytest.raises(ValueError, match="like"):
        store(*(started(**options) for options in MISMATCHES[name]), tmp_path)


def test_a_state_is_found_within_a_larger_checkpoint(tmp_path):
    state = OPT.step(like := OPT.init(START))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "all", {"data": np.ones(3), "step": 7, "opt": [state]})
    loaded = jmize.load_state(tmp_path / "all", like, within="opt.0")
    chex.assert_trees_all_equal(jax.tree.leaves(loaded), jax.tree.leaves(state))
    with pytest.raises(ValueError, match="other settings than like"):
        jmize.load_state(tmp_path / "all", like)


def test_a_folder_with_no_checkpoint_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no checkpoint"):
        jmize.load_state(tmp_path, OPT.init(START))


@pytest.mark.parametrize("store", [through_orbax, through_a_file])
def test_a_key_and_the_mark_of_mending_survive(store, tmp_path):
    opt = jmize.Optimizer(lambda p: jnp.sum(jnp.sqrt(p["x"] ** 4) + (p["x"] - 1) ** 2))
    with pytest.warns(UserWarning, match="differences stand in"):
        state = opt.init({"x": np.zeros(2), "key": jax.random.key(3)})
    loaded = store(state, opt.init({"x": np.ones(2), "key": jax.random.key(0)}), tmp_path)
    assert loaded._mended
    assert loaded.par["key"] == state.par["key"]


def test_the_packed_fields_of_version_3_are_unpacked(tmp_path):
    """The stored runs have no cause, no mark and no count, so this one is given all three."""
    run = stored_runs_v3.RUNS["small"]
    like = run.optimizer().init(run.start)
    with zipfile.ZipFile(ROOT / "tests/data/states-v3/small.jmize") as old:
        names = list(json.loads(old.read("header.json"))["arrays"])
        changed = {
            "._run.cause": np.int64(4 + 64 + 128 * like._frame.checksum),
            "._run.trend.softest": np.float64(-5),
        }
        changed = {f"{names.index(name)}.bin": v.tobytes() for name, v in changed.items()}
        with zipfile.ZipFile(tmp_path / "state", "w") as new:
            for name in old.namelist():
                new.writestr(name, changed.get(name, old.read(name)))
    state = jmize.load_state(tmp_path / "state", like)
    assert (state._run.cause, state._mended, state._run.trend.creeping) == (4, True, 5)


def test_an_earlier_orbax_folder_is_checked_for_its_dtypes():
    run = stored_runs_v2.RUNS["small"]
    like = run.optimizer().init(np.asarray(run.start, "f4"))
    with pytest.raises(ValueError, match=r"float64.*, and like has .*float32"):
        jmize.load_state(ROOT / "tests/data/states-v2/small.orbax", like)


@pytest.mark.parametrize("store", [through_orbax, through_a_file])
@pytest.mark.parametrize("side", ["eq", "ineq"])
@pytest.mark.parametrize("method", ["InteriorPoint", "AugmentedLagrangian"])
def test_constraints_of_one_kind_alone_survive(method, side, store, tmp_path):
    seen = []
    opt = jmize.Optimizer(bowl, method, callback=seen.append, **{side: naming("a")})
    res = opt.run(like := opt.init(START))
    for k, state in enumerate((opt.step(like), seen[0], res.state)):
        (tmp_path / str(k)).mkdir()
        assert opt.run(store(state, like, tmp_path / str(k))).par == approx([3, 1])


Pair = collections.namedtuple("Pair", "mean scale")
ROWS = np.int32(3)


def state_of(par):
    return jax.eval_shape(jmize.Optimizer(lambda _: 0.0, "SD").init, par)


def save_zeros(path, par):
    jmize.save_state(path, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), state_of(par)))


@pytest.mark.parametrize(
    ("stored", "other"),
    [
        ({"mean": 1.0, "scale": 2.0}, {"mean": 1.0, "width": 2.0}),
        ({"a": {"w": 1.0, "x": 2.0}}, {"a": {"w": 1.0}, "x": 2.0}),
        ({"mean": 1.0, "scale": 2.0}, (1.0, 2.0)),
        (Pair(1.0, 2.0), collections.OrderedDict(scale=2.0, mean=1.0)),
        ({"w": 1.0, "rows": ROWS}, {"w": 1.0, "seed": ROWS}),
        ({"a": 1.0, "b": ROWS}, {"a": ROWS, "b": 1.0}),
    ],
)
def test_parameters_with_other_names_are_refused(tmp_path, stored, other):
    save_zeros(tmp_path / "state", stored)
    with pytest.raises(ValueError, match="the names in par"):
        jmize.load_state(tmp_path / "state", state_of(other))


def test_the_same_names_in_another_container_are_accepted(tmp_path):
    save_zeros(tmp_path / "state", {"mean": 1.0, "scale": 2.0})
    assert jmize.load_state(tmp_path / "state", state_of(Pair(1.0, 2.0))).par == Pair(0, 0)


@pytest.mark.parametrize(
    ("umask", "before", "after"),
    [(0o022, None, 0o644), (0o007, None, 0o660), (0o077, 0o664, 0o664), (0o002, 0o400, 0o400)],
)
def test_an_old_file_keeps_its_permissions_and_a_new_one_follows_the_umask(
    tmp_path, umask, before, after
):
    path = tmp_path / ("long" * 63)
    if before is not None:
        path.touch()
        path.chmod(before)
    usual = os.umask(umask)
    try:
        save_zeros(path, 1.0)
    finally:
        os.umask(usual)
    assert path.stat().st_mode & 0o777 == after


def test_a_mangled_file_gives_the_saved_state_or_a_value_error():
    refused, opened = map(
        int, run_python("from tests.checkpoints.mangled_states import main; main(0, 600)").split()
    )
    assert refused > 300
    assert opened > 10  # A date or an attribute in the archive's directory matters to nobody.
