"""Watching a run: its record, printed lines, the bar and the callback."""

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from jmize import Status
from tests.problems import START, rosenbrock


def test_progress_under_vmap_and_as_a_frame():
    res = jax.vmap(lambda x: jmize.minimize(rosenbrock, x, store_progress=True, max_iter=80))(
        jnp.array([START, [1, 1]])
    )
    assert res.progress.f.shape == (2, 81)
    assert np.isnan(res.progress["f"][1, 1:]).all()
    frame = res.progress.to_dataframe()
    assert len(frame) == res.iter[0] + 2
    last = frame.loc[0].iloc[-1]
    assert (last["f"], last["nf"]) == (res.f[0], res.nf[0])


def test_verbose_prints_a_line_for_each_iterate_and_nothing_else_prints(capfd):
    jmize.minimize(rosenbrock, START, max_iter=3).par.block_until_ready()
    assert capfd.readouterr() == ("", "")
    jmize.minimize(rosenbrock, START, max_iter=3, verbose=True)
    jax.effects_barrier()
    lines = capfd.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines] == ["0", "1", "2", "3"]
    assert "f 24.2 " in lines[0]


def test_progress_bar(capfd):
    jmize.minimize(rosenbrock, START, max_iter=7, progress_bar=True)
    jax.effects_barrier()
    assert "7/7" in capfd.readouterr().err


def test_callback_sees_every_iterate_and_can_stop_the_run():
    seen = []

    def callback(state):
        seen.append((int(state.iter), float(rosenbrock(state.par)) - float(state.f)))
        return state.iter == 4

    res = jax.jit(lambda x: jmize.minimize(rosenbrock, x, callback=callback))(START)
    assert (res.status, res.iter, res.success) == (Status.CALLBACK, 4, False)
    np.testing.assert_allclose(seen, [(k, 0) for k in (1, 2, 3, 4)], atol=1e-12)
    both = jax.vmap(lambda x: jmize.minimize(rosenbrock, x, callback=callback))(
        jnp.array([START, [1, 1]])
    )
    assert both.status.tolist() == [Status.CALLBACK, Status.GINF_TOL]
