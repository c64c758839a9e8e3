"""The user's tolerances and budgets, as tests."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.checks.validation import check_range
from jmize.linalg.products import norm, norm_inf
from jmize.problem.budget import Budget, Counts
from jmize.stopping.status import Status
from jmize.tracing.pytree import Array, Scalar, select

Test = tuple[Scalar, Status]
"""A condition, and the status that it gives."""


class Change(NamedTuple):
    """Two values of f and a distance, for the tolerances that compare iterates."""

    f: Scalar
    other_f: Scalar
    step: Scalar

    @property
    def absolute(self) -> Scalar:
        """The difference in f."""
        return jnp.abs(self.f - self.other_f)

    @property
    def relative(self) -> Scalar:
        """The difference over the smaller magnitude, reading 0 / 0 as 0."""
        smaller = jnp.minimum(jnp.abs(self.f), jnp.abs(self.other_f))
        return jnp.where(self.absolute == 0, 0, self.absolute / smaller)


class Tolerances(NamedTuple):
    """The user's tolerances. `None` is off and costs nothing."""

    abs_tol: Scalar = None
    rel_tol: Scalar = None
    grad_tol: Scalar = None
    ginf_tol: Scalar = None
    step_tol: Scalar = None

    def checked(self) -> "Tolerances":
        """These tolerances as floats, once they are known not to be negative."""
        for name, value in self._asdict().items():
            check_range(name, value)
        return Tolerances(*(float(value) if isinstance(value, int) else value for value in self))

    @property
    def any_given(self) -> bool:
        """Whether they replace the survey as the aim of the run."""
        return any(value is not None for value in self)

    def times(self, scale: Scalar) -> "Tolerances":
        """The same tolerances for a sum of squares whose residuals are multiplied by `scale`."""
        names = [
            name for name in ("abs_tol", "grad_tol", "ginf_tol") if getattr(self, name) is not None
        ]
        return self._replace(**{name: getattr(self, name) * scale * scale for name in names})

    def on_gradient(self, g: Array) -> list[Test]:
        """The tests of the gradient's norms."""
        tests = []
        if self.grad_tol is not None:
            # Squares underflow before the largest entry does.
            small = (norm(g) <= self.grad_tol) & (norm_inf(g) <= self.grad_tol)
            tests.append((small, Status.GRAD_TOL))
        if self.ginf_tol is not None:
            tests.append((norm_inf(g) <= self.ginf_tol, Status.GINF_TOL))
        return tests

    def on_change(self, change: Change) -> list[Test]:
        """The tests that compare one iterate with the one before."""
        tests = []
        if self.step_tol is not None:
            tests.append((change.step < self.step_tol, Status.STEP_TOL))
        if self.abs_tol is not None:
            tests.append((change.absolute < self.abs_tol, Status.ABS_TOL))
        if self.rel_tol is not None:
            tests.append((change.relative < self.rel_tol, Status.REL_TOL))
        return tests


def on_budget(budget: Budget, counts: Counts, price: Counts) -> list[Test]:
    """The tests that a limit cannot pay for another iteration, which costs at least `price`."""
    statuses = (Status.MAX_FN, Status.MAX_GR, Status.MAX_FG)
    pairs = zip(budget.shares(counts, price), statuses, strict=True)
    return [(share < 1, status) for share, status in pairs if share is not None]


def first_that_holds(tests: list[tuple[Scalar, Any]], otherwise: Any = 0) -> Array:
    """The code of the first test that holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(tests):
        chosen = lax.full((), int(value), jnp.int32) if isinstance(value, int) else value
        code = select(holds, chosen, code)
    return code
