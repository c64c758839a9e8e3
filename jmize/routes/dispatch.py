"""Run a problem to its end by the fastest route, alone or as one of many."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jmize.loop.driver import Driver
from jmize.loop.lane import Job
from jmize.loop.state import Run
from jmize.routes import kernel
from jmize.routes.fused.graph import Unfusable
from jmize.routes.fused.mapping import fused_map, kernel_call
from jmize.routes.lanes import Flat, solve_wide
from jmize.routes.lapack import calls_lapack
from jmize.tracing.control import when
from jmize.tracing.devices import gathered
from jmize.tracing.jaxprs import equations, operations
from jmize.tracing.opaque import hidden_in
from jmize.tracing.platforms import by_platform
from jmize.tracing.pytree import Array
from jmize.tracing.staging import has_no_cache_key, own_settings

TRIPS = 4
"""The trips that an accelerator takes between two tests of the loop, which wait for the host."""

MOST_FLAT_WORK = 20_000_000
"""The most operations in a program run by trips. Beyond it, wasted trips cost more than waiting."""

CPU_TRIP_WORK = 500_000
"""The operations in one trip of all a CPU's lanes. So many spread the cost of dispatching its
kernels thin enough, and more lanes only add to what one slow problem costs."""

FEWEST_CPU_LANES = 4
"""The fewest lanes worth running on a CPU, since a trip does more than an iteration needs."""


def solve(job: Job) -> Run:
    """Run a job to its end by the best route, with no derivative attached."""
    if hidden_in(job):  # The trace is for the host.
        return Driver(job).complete()
    job = lax.stop_gradient(job)
    return Route(job).alone(jax.tree.leaves(job))


class Route:
    """The ways to run jobs of one structure, each given as its list of leaves."""

    def __init__(self, job: Job, keep: Callable[[Run], Run] = lambda run: run) -> None:
        leaves, treedef = jax.tree.flatten(job)
        if any(isinstance(leaf, jax.Ref) for leaf in leaves):
            raise TypeError(
                "The objective writes to a jax.Ref, and a solve needs a function that stays the "
                "same. It may read one. Return what it computes with has_aux=True instead."
            )
        self.keep, self.job_of = keep, partial(jax.tree.unflatten, treedef)
        self.has_key = not has_no_cache_key(job)
        """Whether the job has a cache key. Else the program is the key, and a fused one misses."""
        self.nested = jax.jit(self._nested)
        jaxpr = self.nested.trace(leaves).jaxpr.jaxpr
        self.has_effects = bool(jaxpr.effects)
        self.small = kernel.is_small_and_plain(jaxpr)
        self.factors = calls_lapack(jaxpr)
        self.calls_host = any("callback" in e.primitive.name for e in equations(jaxpr))
        self.work, method = operations(jaxpr), job.problem.method
        # A trip begins and finishes an iteration, wanted or not, so that must be arithmetic alone.
        is_heavy = method.uses_hessian or method.supports_constraints or not method.uses_gradient
        self.suits_trips = method.makes_trials and not is_heavy and self.work <= MOST_FLAT_WORK

    def _nested(self, leaves: list[Any]) -> Run:
        return self.keep(Driver(self.job_of(leaves)).complete())

    def _flat(self, leaves: list[Any]) -> Run:
        return self.keep(Flat(self.job_of(leaves), TRIPS).complete())

    def _single(self, leaves: list[Any]) -> Run:
        on_cpu = kernel.as_one_kernel(self.nested) if self.small else self.nested
        if self.calls_host:
            return on_cpu(leaves)
        return by_platform(leaves, cpu=on_cpu, default=self._flat if self.suits_trips else on_cpu)

    def alone(self, leaves: list[Any]) -> Run:
        """Solve one job. If `vmap` is applied to this call, the batch gets a route of its own."""
        if self.has_effects:  # custom_vmap cannot carry them.
            return self.nested(leaves)
        solve = custom_vmap(lambda leaves: self._single(leaves))

        @solve.def_vmap
        @own_settings()
        def batched(size: int, in_batched: Any, leaves: list[Any]) -> tuple[Run, Any]:
            many = partial(self.many, mapped=in_batched[0], name=None, width=size)
            rows = itertools.compress(leaves, in_batched[0])
            split = next((leaf for leaf in rows if jax.typeof(leaf).sharding.spec[0]), None)
            runs = many(leaves) if split is None else gathered(many, leaves, split)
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
        """Solve the jobs along axis 0 of the `mapped` leaves, by the named driver or the best one.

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

        def sequential(leaves: list[Any]) -> Run:
            if outermost and self.small:  # The loop over the problems joins the kernel.
                return kernel.as_one_kernel(jax.jit(partial(in_turn, self.nested)))(leaves)
            return in_turn(self.alone, leaves)

        def wide(width: int, trips: int, leaves: list[Any]) -> Run:
            def job_of(one: list[Any]) -> Job:
                return self.job_of(merged(leaves, one))

            return solve_wide(job_of, own(leaves), width, trips, self.keep)

        def nested(*leaves: Any) -> Run:
            return self.nested(list(leaves))

        if name == "fused":
            return fused_map(nested, leaves, mapped, True)
        if name is None and on_cpu and self.has_key:
            with contextlib.suppress(Unfusable):
                return kernel_call(nested, leaves, mapped, insists=False)
        if name == "sequential" or (name is None and self.calls_host):
            if self.calls_host and wanted is not None:
                return lax.map(lambda both: unless_padding(*both), (own(leaves), wanted))
            return sequential(leaves)
        if self.calls_host or self.has_effects:
            return wide(width, 1, leaves)
        for_cpu: Callable[[list[Any]], Run] = partial(wide, width, 1)
        if name is None and (kernel.on_one_device() or (on_cpu and self.factors)):
            lanes = CPU_TRIP_WORK // self.work
            if self.small or self.factors or lanes < FEWEST_CPU_LANES:
                for_cpu = sequential
            elif not jax.export.is_symbolic_dim(width):
                for_cpu = partial(wide, min(lanes, width), 1)
        is_light = jax.export.is_symbolic_dim(width) or width * self.work <= MOST_FLAT_WORK
        return by_platform(
            leaves, cpu=for_cpu, default=partial(wide, width, TRIPS if is_light else 1)
        )
