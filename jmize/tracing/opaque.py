"""Calls of the user's functions that a trace records without looking inside.

`hide` takes those functions and their data out of a tree. A solver that is traced on what is left
holds an `opaque` call wherever it needs them, so one trace serves every model that gives it the
same answers. On a tree from which nothing was hidden, an `opaque` function is a plain call.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import jax
from jax.extend import core

from jmize.tracing.pytree import PyTree, pytree, static
from jmize.tracing.relay import Host
from jmize.tracing.staging import Program

P = ParamSpec("P")
T = TypeVar("T")

_UNCOMPILED: set[Callable[..., Any]] = set()


@pytree
class UserData:
    """Arrays that only the user's functions read."""

    arrays: list[Any]


@pytree
class HostProgram(Program):
    """A program that does little but call NumPy code, and so gains nothing from being compiled."""

    @classmethod
    def of(cls, program: Program) -> "HostProgram":
        """Mark a `Program` as a `HostProgram`."""
        return cls(program.constants, program.structure)


@pytree
class _Hidden:
    index: int = static()


@pytree
class _HiddenProgram(Program):
    index: int = static(default=0)

    def __call__(self, *inputs: PyTree) -> Any:
        return _evaluate(self, *inputs)


def hide(tree: T) -> tuple[T, list[Any]]:
    """Replace each function and `UserData` by its number. Returns the tree and those parts."""
    parts: list[Any] = []

    def numbered(node: Any) -> Any:
        if not _is_part(node):
            return node
        parts.append(node)
        index = len(parts) - 1
        return _HiddenProgram((), None, index) if isinstance(node, Program) else _Hidden(index)  # type: ignore[arg-type]

    return jax.tree.map(numbered, tree, is_leaf=_is_part), parts


def reveal(tree: T, parts: Any) -> T:
    """Put back the parts that `hide` took out. `parts` need hold only those that the tree lacks."""
    return jax.tree.map(
        lambda node: parts[node.index] if _is_hidden(node) else node, tree, is_leaf=_is_hidden
    )


def hidden_in(tree: PyTree) -> tuple[int, ...]:
    """The numbers of the parts that `hide` took out of the tree."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_hidden)
    return tuple(sorted({node.index for node in nodes if _is_hidden(node)}))


def runs_python(part: Any) -> bool:
    """Whether a part is the user's Python code, rather than a function in JAX or its data."""
    return isinstance(part, Host | HostProgram)


def _is_part(node: Any) -> bool:
    return isinstance(node, Program | UserData | Host)


def _is_hidden(node: Any) -> bool:
    return isinstance(node, _Hidden | _HiddenProgram)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Query:
    """A call that a trace makes on the hidden parts: one function, and its operands' types."""

    function: Callable[..., Any]
    inputs: Any
    """The structure of the anchor and the function's arguments, whose leaves are the operands."""
    types: tuple[Any, ...]
    needs: tuple[int, ...]
    """The numbers of the hidden parts among the arguments."""

    @property
    def runs_uncompiled(self) -> bool:
        """Whether the function is marked `run_uncompiled`."""
        return self.function in _UNCOMPILED

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.function, self.inputs, self.types))

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, parts: Any, operands: Sequence[Any]) -> Any:
        """The function's result, given the parts."""
        inputs = reveal(self.inputs.unflatten(operands), parts)
        return self.function(*(one.value if isinstance(one, _Fixed) else one for one in inputs[1:]))


class Signature(NamedTuple):
    """All that a trace learns from a `Query`: the structure and the types of the result."""

    outputs: Any
    types: tuple[Any, ...]


opaque_p = core.Primitive("opaque")
opaque_p.multiple_results = True
opaque_p.def_abstract_eval(lambda *_, query, types: types)


class Answers(Protocol):
    """The interface through which a trace asks about the hidden parts."""

    is_remote: bool
    """Whether the data lie on an accelerator, from which every result has to be fetched."""
    anchor: Any
    """A tracer within `ensure_compile_time_eval`, where JAX would evaluate a call that has none."""

    def signature(self, query: Query) -> Signature:
        """The structure and the types of the query's result."""


_answers: contextvars.ContextVar[Answers | None] = contextvars.ContextVar("answers", default=None)


@contextlib.contextmanager
def answered_by(answers: Answers) -> Iterator[None]:
    """Let `answers` reply to each `Query` while a function of a tree from `hide` is traced."""
    token = _answers.set(answers)
    try:
        yield
    finally:
        _answers.reset(token)


def opaque(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function of trees that needs the user's functions themselves, as autodiff does.

    No transformation can be applied to the call, so mark the function that applies it.
    """

    @functools.wraps(function)
    def call(*inputs: Any) -> Any:
        answers = _answers.get()
        if answers is None or not (needs := hidden_in(inputs)):
            return function(*inputs)  # type: ignore[call-arg]
        inputs = tuple(_Fixed(one) if isinstance(one, enum.Enum) else one for one in inputs)
        operands, structure = jax.tree.flatten((answers.anchor, *inputs))
        query = Query(function, structure, tuple(map(jax.typeof, operands)), needs)
        outputs, types = answers.signature(query)
        return outputs.unflatten(
            opaque_p.bind(*operands, query=query, types=types) if types else []
        )

    return call  # type: ignore[return-value]


def run_uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Mark as `opaque` a function that most solves call too few times to repay compiling it."""
    _UNCOMPILED.add(function)
    return opaque(function)


def beside_data(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function as `opaque` only when the data are on an accelerator.

    It suits one that makes a small result from arrays as long as the data, which then stay there.
    """
    whole = opaque(function)

    @functools.wraps(function)
    def call(*inputs: Any) -> Any:
        is_remote = (answers := _answers.get()) is not None and answers.is_remote
        return (whole if is_remote else function)(*inputs)  # type: ignore[call-arg]

    return call  # type: ignore[return-value]


def opaque_fact(function: Callable[P, T]) -> Callable[P, T]:
    """Mark as `opaque` a function whose result is hashable and known at trace time."""

    @opaque
    @functools.wraps(function)
    def fixed(*inputs: Any) -> _Fixed:
        return _Fixed(function(*inputs))  # type: ignore[call-arg]

    return functools.wraps(function)(lambda *inputs: fixed(*inputs).value)  # type: ignore[return-value]


@pytree
class _Fixed:
    value: Any = static()


@opaque
def _evaluate(program: Program, *inputs: PyTree) -> Any:
    return program(*inputs)
