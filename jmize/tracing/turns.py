"""Run `Blocks` as one loop, in which each block has its turn as a branch.

XLA compiles a `switch` or nested loops far more slowly, and copies the slots that they pass on.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jmize.tracing.blocks import Blocks, Slot, Step

Values = dict[Slot, Any]


class Turns:
    """The program as a function of its flat inputs. The loop holds the `carried` slots."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._handed_on = blocks, _handed_on(blocks)
        self._middle = [number for number in range(1, len(blocks.steps)) if number != blocks.last]
        written = (slot for number in self._middle for slot in self._handed_on[number])
        self.carried = list(dict.fromkeys(written))

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """The flat outputs."""
        blocks, carried = self._blocks, self.carried
        first = _after(blocks.steps[0], dict(zip(blocks.inputs, inputs, strict=True)))

        def known(carry: list[Any]) -> Values:
            return first | dict(zip(carried, carry, strict=True))

        end = lax.while_loop(
            lambda carry: known(carry)[blocks.place] != blocks.last,
            lambda carry: _read(functools.reduce(self._turn, self._middle, known(carry)), carried),
            [first[s] if s in first else jnp.zeros(s.aval.shape, s.aval.dtype) for s in carried],
        )
        return _read(_after(blocks.steps[blocks.last], known(end)), blocks.outputs)

    def _turn(self, values: Values, number: int) -> Values:
        slots = self._handed_on[number]
        results = lax.cond(
            values[self._blocks.place] == number,
            lambda: _read(_after(self._blocks.steps[number], values), slots),
            lambda: _read(values, slots),
        )
        return values | dict(zip(slots, results, strict=True))


def _handed_on(blocks: Blocks) -> list[list[Slot]]:
    """For each block, the slots that it writes and that some block reads before writing them."""
    awaited, written = {blocks.place, *_slots(blocks.outputs)}, []
    for steps in blocks.steps:
        own: dict[Slot, None] = {}
        for step in steps:
            awaited.update(slot for slot in _slots(step.reads) if slot not in own)
            own |= dict.fromkeys(step.writes)
        written.append(own)
    return [[slot for slot in own if slot in awaited] for own in written]


def _after(steps: list[Step], values: Values) -> Values:
    values = dict(values)
    for function, reads, writes in steps:
        values.update(zip(writes, function(*_read(values, reads)), strict=True))
    return values


def _slots(reads: Iterable[Any]) -> list[Slot]:
    return [one for one in reads if isinstance(one, Slot)]


def _read(values: Values, reads: Iterable[Any]) -> list[Any]:
    return [values[one] if isinstance(one, Slot) else one for one in reads]
