"""Simulated annealing (Bélisle 1992)."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.inputs.layout import Layout
from jmize.methods.base import Iterate, Method, Move
from jmize.problem.objective import Objective, Point
from jmize.stopping.status import Status
from jmize.tracing.pytree import Array, Scalar, flexible, pytree, replace, select
from jmize.tracing.staging import stage


@pytree
class SANN(Method, named=True):
    """A Metropolis chain that cools logarithmically, for rough or combinatorial objectives.

    Bélisle (1992), "Convergence theorems for a class of simulated annealing algorithms on R^d".
    An iteration is one candidate, and the result is the best point visited. Annealing cannot tell
    that it has a solution, so it always ends at a budget and never reports success.

    Attributes:
        key: A PRNG key; `None` is `jax.random.key(0)`.
        candidate: `(key, par) -> par`, which proposes a move. Integer parameters then stay
            integers. By default a Gaussian step, whose spread cools with the temperature.
        temp: The first temperature, in the units of f.
        tmax: The number of candidates at each temperature.
        scale: The first spread of the Gaussian step.

    >>> import jax, jax.numpy as jnp, jmize
    >>> step = lambda key, n: n + jax.random.randint(key, (), -1, 2)
    >>> method = jmize.SANN(jax.random.key(1), step, temp=1.0)
    >>> int(jmize.minimize(lambda n: abs(n - 7), jnp.array(0), method, max_iter=500).par)
    7
    """

    uses_gradient: ClassVar[bool] = False

    key: Any = None
    candidate: Any = flexible(default=None)
    _: dataclasses.KW_ONLY
    temp: Scalar = 10.0
    tmax: Scalar = 10
    scale: Scalar = 1.0

    def __post_init__(self) -> None:
        check_range("temp", self.temp, ends="()")
        check_range("tmax", self.tmax, 1)
        check_range("scale", self.scale, ends="()")
        if self.key is not None and not hasattr(self.key, "dtype"):
            raise TypeError(f"key must be a PRNG key, such as jax.random.key(0); got {self.key!r}.")
        if self.candidate is not None and not callable(self.candidate):
            raise TypeError(
                f"candidate must be a function (key, par) -> par; got {self.candidate!r}."
            )

    def prepare(self, layout: Layout, objective: Objective) -> Method:
        def propose(key: Array, x: Array, carried: list[Any]) -> Array:
            return layout.flatten(
                self.candidate(key, layout.unflatten(x, carried)), "The candidate"
            )

        key = jax.random.key(0) if self.key is None else self.key
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        if self.candidate is None:
            return replace(self, key=key)
        one_key = jax.ShapeDtypeStruct((), key.dtype)
        return replace(
            self, key=key, candidate=stage(propose, one_key, layout.vector, objective.data[0])
        )

    def init(self, objective: Objective, point: Point) -> tuple[()]:
        return ()

    def temperature(self, done: Scalar) -> Scalar:
        """The temperature after `done` candidates have been tried."""
        return self.temp / jnp.log(done // self.tmax * self.tmax + math.e)

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        x, dtype = now.point.x, now.point.x.dtype
        move_key, accept_key = jax.random.split(jax.random.fold_in(self.key, now.iter))
        temperature = self.temperature(now.iter).astype(dtype)
        if self.candidate is None:
            spread = self.scale * temperature / self.temp
            x = x + spread * jax.random.normal(move_key, x.shape, dtype)
        else:
            x = self.candidate(move_key, x, objective.data[0])
        point, counts = objective.evaluate(x, now.counts, g=False)
        rise = point.f - now.point.f
        accepted = (rise <= 0) | (
            jax.random.uniform(accept_key, (), dtype) < jnp.exp(-rise / temperature)
        )
        return Move(
            select(accepted, point, now.point), (), counts, moved=False, status=Status.RUNNING.value
        )

    @property
    def monotone(self) -> bool:
        return False

    @property
    def discrete(self) -> bool:
        return self.candidate is not None
