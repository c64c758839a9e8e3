"""Let a compiled program call host functions without holding them, and one at a time.

XLA keeps a callback for as long as it keeps the program, and may run two callbacks at once.
"""

import contextlib
import dataclasses
import itertools
import re
import threading
from collections.abc import Callable
from typing import Any

from jmize.tracing.pytree import pytree, static


@pytree
class Host:
    """A user's Python function, marked so that `call_compiled` can find it."""

    function: Callable[..., Any] = static()

    def __call__(self, *inputs: Any) -> Any:
        """Call the function."""
        return self.function(*inputs)


class CallbackTable:
    """The callbacks of one call of a program, which must have finished when the table is closed.

    The next call reuses the table's number, and so its program. What a callback raises is raised
    again on closing, in place of the error that XLA makes of it.
    """

    def __init__(self, *, in_turn: bool) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.errors: list[BaseException] = []
        self.turn: Any = threading.RLock() if in_turn else contextlib.nullcontext()
        with _lock:
            self.number = next(i for i in itertools.count() if i not in _tables)
            _tables[self.number] = self

    def register(self, function: Callable[..., Any]) -> "CallbackSlot":
        """Add `function` to the table, and return the slot that the program calls in its place."""
        self.functions.append(function)
        return CallbackSlot(self.number, len(self.functions) - 1)

    def close(self, error: BaseException | None) -> None:
        """Release the table and raise any callback's error. `error` is what the call raised."""
        called_host = bool(self.functions)
        self.functions.clear()
        if isinstance(error, KeyboardInterrupt):
            return  # The program may still be running, so nobody else gets its number.
        del _tables[self.number]
        if self.errors:
            first = self.errors[0]
            self.errors.clear()
            context = first.__context__
            try:
                raise first
            finally:  # XLA's error must not become its context.
                first.__context__ = context
        # Ctrl-C may also strike in JAX's part of a callback, and then only its name comes through.
        if called_host and re.search(r"\bKeyboardInterrupt:", str(error)):
            raise KeyboardInterrupt from None


_lock = threading.Lock()
_tables: dict[int, CallbackTable] = {}


@dataclasses.dataclass(frozen=True)
class CallbackSlot:
    """A callback's place in a `CallbackTable`. Calling it calls whichever function is there now."""

    table: int
    index: int

    def __call__(self, *inputs: Any) -> Any:
        table = _tables[self.table]
        with table.turn:
            try:
                if table.functions and not table.errors:
                    return table.functions[self.index](*inputs)
            except BaseException as error:
                table.errors.append(error)
        return ()  # JAX ends a program that gets too few results, and logs no second traceback.


@dataclasses.dataclass(frozen=True)
class InTurn:
    """A callback that takes a lock first, for a program that outlives the call which made it."""

    function: Callable[..., Any]
    lock: Any = dataclasses.field(compare=False)

    def __call__(self, *inputs: Any) -> Any:
        """Call the function."""
        with self.lock:
            return self.function(*inputs)
