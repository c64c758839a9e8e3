"""Watching a run: the stored record, printed lines, a progress bar and the user's callback."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import need
from jmize.loop.progress import print_row
from jmize.loop.state import Run, State
from jmize.stopping.status import Status
from jmize.tracing.opaque import opaque
from jmize.tracing.pytree import Scalar, pytree, static
from jmize.tracing.relay import Host

_shown = threading.Lock()
_bars: list[Any] = []


@pytree
class Watch:
    """What the user asked to see. With the defaults, nothing is added to the program."""

    rows: int = static(default=0)
    """The length of the stored record, or 0 for none."""
    verbose: bool = static(default=False)
    progress_bar: bool = static(default=False)
    callback: Host | None = None

    @property
    def is_on(self) -> bool:
        """Whether anything looks at each iteration as it ends."""
        return self != Watch()

    @property
    def keeps_rows(self) -> bool:
        """Whether a row is stored or printed."""
        return bool(self.rows or self.verbose)

    def record(self, run: Run, row: dict[str, Scalar], active: Scalar) -> Run:
        """Store and print one row. Under `vmap`, lanes that have finished are not `active`."""
        if self.verbose:
            print_row(row, active)
        if run.table is None:
            return run
        return run._replace(table=run.table.write(run.iter, row, run.point.x))

    def after_iteration(self, run: Run, state: State, active: Scalar, total: Scalar) -> Run:
        """Call the callback, which may stop the run, and advance the bar."""
        if self.callback is not None:
            stop = _asks_to_stop(self.callback, state, active)
            # Adding keeps the answer in use, and so the call alive, whatever the status is.
            asked = (stop & run.running) * jnp.int32(Status.CALLBACK)
            run = run._replace(status=run.status + asked)
        if self.progress_bar:
            jax.debug.callback(_tick, run.iter, state.f, run.running, active, total)
        return run


@opaque
def _asks_to_stop(callback: Host, state: State, active: Scalar) -> Scalar:
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(_Ask(callback), flag, state, active, vmap_method="sequential")


@dataclasses.dataclass(frozen=True)
class _Ask:
    callback: Callable[[State], Any]

    def __call__(self, state: State, active: Any) -> np.bool_:
        return np.bool_(bool(active) and bool(self.callback(jax.tree.map(np.asarray, state))))


def _tick(iteration: Any, f: Any, running: Any, active: Any, total: Any) -> None:
    if not active:
        return
    with _shown:
        if _bars and int(iteration) < _bars[0].n:  # A run was abandoned and another has begun.
            _bars.pop().close()
        if not _bars:
            limit = None if total is None else int(total)
            _bars.append(need("tqdm.auto").tqdm(total=limit, desc="jmize"))
        bar = _bars[0]
        bar.set_postfix(f=f"{float(f):.7g}", refresh=False)
        bar.update(int(iteration) - bar.n)
        if not running:
            _bars.pop().close()
