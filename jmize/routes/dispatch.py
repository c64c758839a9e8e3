"""Run a problem to its end by the fastest route, alone or as one of many."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jmize.loop import iteration
from jmize.loop.problem import Problem
from jmize.loop.state import Run
from jmize.routes import kernel
from jmize.routes.lanes import solve_wide
from jmize.routes.lapack import calls_lapack
from jmize.tracing.control import when
from jmize.tracing.devices import gathered
from jmize.tracing.jaxprs import equations
from jmize.tracing.opaque import hidden_in
from jmize.tracing.sharing import with_sharing
from jmize.tracing.staging import numpy_promotion
from jmize.tracing.types import Array


class Job(NamedTuple):
    """A problem, and either the vector to start from or the run to go on with."""

    problem: Problem
    start: Array | Run

    def open(self) -> tuple[Problem, Callable[[], Run]]:
        """The opened problem, and a function that gives the run at its first point."""
        start = self.start
        if isinstance(start, Run):
            return self.problem.opened(start.point.x), lambda: start
        problem = self.problem.opened(start)
        return problem, lambda: iteration.start(problem, start)

    def completed(self) -> Run:
        """The run at its end, by plain nested loops."""
        problem, first = self.open()
        return iteration.complete(problem, first())

    def run(self) -> Run:
        """The same by the best route, and with no derivative."""
        if hidden_in(self):  # The trace is for the host.
            return self.completed()
        job = lax.stop_gradient(self)
        return Route(job).alone(jax.tree.leaves(job))


class Route:
    """The ways to run jobs of one structure, each given as its list of leaves."""

    def __init__(self, job: Job, keep: Callable[[Run], Run] = lambda run: run) -> None:
        leaves, self.treedef = jax.tree.flatten(job)
        if any(isinstance(leaf, jax.Ref) for leaf in leaves):
            raise TypeError(
                "The objective writes to a jax.Ref, and a solve needs a function that stays the "
                "same. It may read one. Return what it computes with has_aux=True instead."
            )
        self.keep = keep
        self.nested = jax.jit(with_sharing(self._nested))
        jaxpr = self.nested.trace(leaves).jaxpr.jaxpr
        self.has_effects = bool(jaxpr.effects)
        self.small = kernel.is_small_and_plain(jaxpr)
        self.factors = calls_lapack(jaxpr)
        self.calls_host = any("callback" in e.primitive.name for e in equations(jaxpr))

    def _nested(self, leaves: list[Any]) -> Run:
        return self.keep(jax.tree.unflatten(self.treedef, leaves).completed())

    def alone(self, leaves: list[Any]) -> Run:
        """One job. If `vmap` is applied to this, the batch gets a route of its own."""
        if self.has_effects:  # custom_vmap cannot carry them.
            return self.nested(leaves)
        single = kernel.as_one_kernel(self.nested) if self.small else self.nested
        solve = custom_vmap(lambda leaves: single(leaves))

        @solve.def_vmap
        @numpy_promotion()
        def batched(size: int, in_batched: Any, leaves: list[Any]) -> tuple[Run, Any]:
            split = next(
                (
                    leaf
                    for leaf, flag in zip(leaves, in_batched[0], strict=True)
                    if flag and jax.typeof(leaf).sharding.spec[0]
                ),
                None,
            )
            if split is None:
                runs = self.many(leaves, in_batched[0], None, size)
            else:
                runs = gathered(
                    lambda leaves: self.many(leaves, in_batched[0], None, size), leaves, split
                )
            return runs, jax.tree.map(lambda _: True, runs)

        return solve(leaves)

    def many(
        self,
        leaves: list[Any],
        mapped: Sequence[bool],
        name: str | None,
        width: int,
        wanted: Array | None = None,
        *,
        outermost: bool = False,
        on_cpu: bool = False,
    ) -> Run:
        """Jobs along axis 0 of the `mapped` leaves, by the named driver or the best one.

        A job that is not `wanted` pads the batch, and the host never hears of it.
        `outermost` promises that no transformation surrounds the call, and `on_cpu` where it runs.
        """

        def own(leaves: list[Any]) -> list[Any]:
            return [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag]

        def merged(leaves: list[Any], one: list[Any]) -> list[Any]:
            remaining = iter(one)
            return [
                next(remaining) if flag else leaf for leaf, flag in zip(leaves, mapped, strict=True)
            ]

        def in_turn(solve: Callable[[list[Any]], Run], leaves: list[Any]) -> Run:
            return lax.map(lambda one: solve(merged(leaves, one)), own(leaves))

        def unless_padding(one: list[Any], is_wanted: Array) -> Run:
            job = merged(leaves, one)
            blank = jax.tree.map(jnp.zeros_like, self.nested.eval_shape(job))
            return when(is_wanted, lambda _: self.alone(job), blank)

        def sequential() -> Run:
            if self.calls_host and wanted is not None:
                return lax.map(lambda both: unless_padding(*both), (own(leaves), wanted))
            if outermost and self.small:  # The loop over the problems joins the kernel.
                return kernel.as_one_kernel(jax.jit(partial(in_turn, self.nested)))(leaves)
            return in_turn(self.alone, leaves)

        @with_sharing
        def in_lanes(leaves: list[Any]) -> Run:
            return solve_wide(
                lambda one: jax.tree.unflatten(self.treedef, merged(leaves, one)).open(),
                own(leaves),
                width,
                self.keep,
            )

        def wide() -> Run:
            return in_lanes(leaves)

        if name is not None:
            return {"sequential": sequential, "wide": wide}[name]()
        if self.calls_host:
            return sequential()
        if on_cpu and (self.factors or (self.small and kernel.on_one_device())):
            return sequential()
        if (self.small or self.factors) and kernel.on_one_device():
            return lax.platform_dependent(cpu=sequential, default=wide)
        return wide()
