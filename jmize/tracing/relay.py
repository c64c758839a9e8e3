"""Host functions that a compiled program reaches without holding them, and one at a time.

XLA keeps a callback for as long as it keeps the program, and may run two callbacks at once.
"""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jmize.tracing.pytree import pytree, static


@pytree
class Host:
    """A user's Python function, marked so that `call_compiled` can find it."""

    function: Callable[..., Any] = static()

    def __call__(self, *inputs: Any) -> Any:
        """Call the function."""
        return self.function(*inputs)


class Line:
    """The host functions of one call. The next call takes over its number, and so its program."""

    def __init__(self, *, in_turn: bool) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.turn: Any = threading.RLock() if in_turn else contextlib.nullcontext()
        with _exchange:
            self.number = next(i for i in itertools.count() if i not in _lines)
            _lines[self.number] = self

    def connect(self, function: Callable[..., Any]) -> "_Extension":
        """What the program calls in place of `function`."""
        self.functions.append(function)
        return _Extension(self.number, len(self.functions) - 1)


_exchange = threading.Lock()
_lines: dict[int, Line] = {}


@contextlib.contextmanager
def open_line(*, in_turn: bool) -> Iterator[Line]:
    """A line for a call, which must have finished by the end of the block."""
    line, abandoned = Line(in_turn=in_turn), False
    try:
        yield line
    except KeyboardInterrupt:  # The program may still be running, so nobody else gets its number.
        abandoned = True
        raise
    finally:
        line.functions.clear()
        if not abandoned:
            del _lines[line.number]


@dataclasses.dataclass(frozen=True)
class _Extension:
    line: int
    index: int

    def __call__(self, *inputs: Any) -> Any:
        line = _lines[self.line]
        with line.turn:
            return line.functions[self.index](*inputs)


@dataclasses.dataclass(frozen=True)
class InTurn:
    """A function that waits for a lock, for a program that outlives the call which made it."""

    function: Callable[..., Any]
    lock: Any = dataclasses.field(compare=False)

    def __call__(self, *inputs: Any) -> Any:
        """Call the function."""
        with self.lock:
            return self.function(*inputs)
