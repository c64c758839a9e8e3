"""The optional L-BFGS preconditioner of CG and truncated Newton (Morales and Nocedal 2000)."""

from typing import NamedTuple

from jmize.checks.validation import choose
from jmize.directions.history import check_memory
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair, Safeguard
from jmize.tracing.types import Array, Scalar


class Preconditioner(NamedTuple):
    """An approximate inverse Hessian, or the identity at no cost if `model` is `None`."""

    model: LimitedMemory | None

    @classmethod
    def empty(cls, kind: str | None, memory: int, x: Array) -> "Preconditioner":
        """The preconditioner before any step."""
        return cls(None if kind is None else LimitedMemory.empty(memory, x))

    def apply(self, v: Array) -> Array:
        """The product with `v`."""
        return v if self.model is None else self.model.times(v)

    def update(self, pair: Pair, g: Array, safeguard: Safeguard) -> "Preconditioner":
        """Learn from the step that led to the gradient `g`."""
        return Preconditioner(self.model and self.model.update(pair, g, safeguard))

    def rebase(self, g: Array) -> "Preconditioner":
        """Carry on from a gradient that no step led to."""
        return Preconditioner(self.model and self.model.rebase(g))

    def forget(self, now: Scalar) -> "Preconditioner":
        """Become the identity if `now`."""
        return Preconditioner(self.model and self.model.forget(now))


def check_preconditioner(kind: str | None, memory: int) -> str | None:
    """The preconditioner's name in its usual spelling, or `None`."""
    check_memory(memory)
    return choose("preconditioner", kind, ["L-BFGS"]) if kind else None
