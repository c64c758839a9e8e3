"""What every method is."""

from typing import Any, ClassVar, NamedTuple

from jmize.checks.habits import pointer
from jmize.checks.validation import choose
from jmize.inputs.layout import Layout
from jmize.problem.budget import Counts
from jmize.problem.objective import Objective, Point
from jmize.stopping.survey.conjugate import Root
from jmize.stopping.tolerances import Change
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, PyTree, Scalar, pytree

QUASI_NEWTON_PERIOD = 500
"""A survey costs about as much as this many iterations at most, and cures a bad choice of units."""

METHODS: dict[str, type["Method"]] = {}
"""The methods that can be chosen by name."""


class Iterate(NamedTuple):
    """The start of an iteration. Whatever the method needs at `point` is known."""

    point: Point
    memory: PyTree
    iter: Scalar
    """Iterations already done."""
    counts: Counts


class Move(NamedTuple):
    """What an iteration did."""

    point: Any
    """The new point, with `None` for whatever the method did not evaluate."""
    memory: PyTree
    counts: Counts
    step: Any = None
    """The update that was added to x, where momentum can build on it."""
    alpha: Scalar = float("nan")
    mu: Scalar = None
    moved: Scalar = True
    """Whether a step was taken, so that tolerances on the change mean something."""
    failed: Scalar = False
    """Whether the method could not find an acceptable step."""
    change: Change | None = None
    """What the tolerances on change should measure, if not the step itself."""
    status: Scalar = None
    """The method's own verdict, if it has no gradient for the loop to judge by."""
    cause: Scalar = 0
    """What lies behind that."""


@pytree
class Method:
    """The base of all methods.

    An iteration is `begin`, then trials until the attempt is `done`, then `finish`. In a trial the
    loop calls `ask`, evaluates that point and calls `tell`. It evaluates whatever `finish` left
    unknown and calls `learn`. A method that makes no trials writes `finish` alone.
    """

    uses_gradient: ClassVar[bool] = True
    supports_bounds: ClassVar[bool] = False
    supports_constraints: ClassVar[bool] = False
    needs_finite_start: ClassVar[bool] = True
    """Whether a first value of NaN or +inf ends the run. Otherwise the method looks for a finite
    one."""
    keeps_shards: ClassVar[bool] = False
    """Whether the method can work on a vector that is split over an explicit mesh."""
    keeps_infinities: ClassVar[bool] = False
    """Whether its memory holds any, which a state must hide from `jax.debug_infs`."""
    survey_period: ClassVar[int | None] = None
    """Iterations after which a method that should have finished is surveyed in any case."""

    def __init_subclass__(cls, *, named: bool = False) -> None:
        if named:
            METHODS[cls.__name__] = cls

    def prepare(self, layout: Layout, objective: Objective) -> "Method":
        """Check the method against the problem and trace any functions among its settings.

        The objective's box is still `Bounds.unjoined`.
        """
        return self

    def scalars(self) -> PyTree:
        """The settings that are single numbers, so that a vector of them means a batch."""
        return self

    def first_point(self, objective: Objective, x: Array) -> Array:
        """The first place to evaluate, given the user's start."""
        return x

    def evaluate(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        """All that the method needs to know of a point that no step led to."""
        return objective.evaluate(x, counts, g=self.uses_gradient)

    def init(self, objective: Objective, point: Point) -> PyTree:
        """The memory at the first point."""
        raise NotImplementedError

    def init_price(self, objective: Objective, x: Array) -> Counts:
        """What `init` spends."""
        return Counts()

    def begin(self, objective: Objective, now: Iterate) -> Any:
        """An attempt at a step: a record with the fields `counts` and `done`, or `None`."""
        return None

    def ask(self, objective: Objective, now: Iterate, attempt: Any) -> tuple[Array, Any]:
        """The next point to try, and the attempt with whatever `tell` must know of that choice."""
        raise NotImplementedError

    def evaluate_trial(self, objective: Objective, x: Array, counts: Counts) -> tuple[Any, Counts]:
        """All that `tell` needs to know of that point."""
        return self.evaluate(objective, x, counts)

    def tell(self, objective: Objective, now: Iterate, attempt: Any, there: Any) -> Any:
        """Take in the outcome of a trial, which the attempt's `counts` already include."""
        raise NotImplementedError

    def finish(self, objective: Objective, now: Iterate, attempt: Any) -> Move:
        """Take the step that the attempt found."""
        raise NotImplementedError

    def learn(self, objective: Objective, memory: PyTree, before: Point, after: Point) -> PyTree:
        """Update the memory once the gradient is known at both ends of a step."""
        return memory

    def rebase(self, objective: Objective, memory: PyTree, point: Point) -> PyTree:
        """Carry the memory over to a point or a gradient that no step led to."""
        return memory

    def forget(self, memory: PyTree, now: Scalar) -> PyTree:
        """Drop what has been learnt about the curvature if `now`."""
        return memory

    def recover(self, memory: PyTree, now: Scalar, inverse: Root | None) -> PyTree:
        """Hear of a survey, with the inverse Hessian if it measured all of that. If `now`, the run
        goes on, and what the method had learnt did not get it any further."""
        return self.forget(memory, now)

    def undone(self, memory: PyTree, now: Scalar) -> PyTree:
        """Note, if `now`, that a restart of momentum took the last step back."""
        return memory

    def without_survey(self) -> "Method":
        """This method with no survey of its own."""
        return self

    def under_momentum(self) -> "Method":
        """This method as the gradient step of a momentum scheme."""
        raise ValueError(f"{type(self).__name__} cannot be combined with momentum.")

    def least_price(self, objective: Objective, x: Array) -> Counts:
        """What `begin` and one trial must be able to spend."""
        return objective.price(f=True, g=self.uses_gradient)

    def closing_price(self, objective: Objective) -> Counts:
        """What is spent after the last trial, and so must be kept back from the budget."""
        return Counts()

    @property
    def uses_hessian(self) -> bool:
        """Whether it asks the objective for second derivatives that the user has not given."""
        return False

    @property
    def makes_trials(self) -> bool:
        """Whether it has `ask` and `tell`."""
        return False

    @property
    def evaluates_alike(self) -> bool:
        """Whether `evaluate_trial` is `evaluate`, so that the program needs only one of them."""
        return False

    @property
    def monotone(self) -> bool:
        """Whether the newest iterate is always the best, rounding apart."""
        return True

    @property
    def discrete(self) -> bool:
        """Whether integer parameters stay integers."""
        return False

    @property
    def patience(self) -> int:
        """Iterations without progress after which the point is surveyed."""
        return 3 if self.monotone else 200

    def default_max_iter(self, size: int) -> int:
        """The limit on iterations when the user gives none."""
        return 10_000


def make_trials(method: Method, objective: Objective, now: Iterate, attempt: Any) -> Any:
    """Ask, evaluate and tell until the attempt is done."""

    def trial(attempt: Any) -> Any:
        x, attempt = method.ask(objective, now, attempt)
        there, counts = method.evaluate_trial(objective, x, attempt.counts)
        return method.tell(objective, now, attempt._replace(counts=counts), there)

    return loop(lambda attempt: ~attempt.done, trial, attempt) if method.makes_trials else attempt


def take_step(method: Method, objective: Objective, now: Iterate) -> Move:
    """One whole iteration, but for `learn`."""
    attempt = make_trials(method, objective, now, method.begin(objective, now))
    return method.finish(objective, now, attempt)


def as_method(method: Any) -> Method:
    """The method that an instance, a class or a name stands for."""
    if isinstance(method, str):
        if advice := pointer("method", method):
            raise ValueError(advice)
        return METHODS[choose("method", method, sorted(METHODS))]()
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if not isinstance(method, Method):
        raise TypeError(
            f'method must be a name such as "LBFGS" or an instance such as jmize.LBFGS(); got '
            f"{method!r}. Arguments for the objective go in args=."
        )
    return method
