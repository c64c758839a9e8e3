"""A jaxpr of one problem as a kernel for a whole batch, which XLA calls on its own buffers."""

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jmize.checks.validation import need
from jmize.routes.fused.blocks import Block
from jmize.routes.fused.evaluator import check_type, evaluate
from jmize.routes.fused.graph import INT, Graph, Node, Unfusable, carrier, held
from jmize.routes.fused.schedule import Schedule
from jmize.tracing.pytree import Array
from jmize.tracing.staging import own_settings

MOST_STORED = 96 * 1024
"""The most bytes of a lane's own memory. On a CPU, 16 lanes share a stack of 2 MiB or more."""

MOST_ENTRIES = 2**31 - 1
"""The most entries in any array of the batch, which Dr.Jit indexes by 32 bits."""

_lock = threading.Lock()
"""Lets one kernel run at a time. Each takes every core, so two at once would gain nothing."""


def backend_for(on_cpu: bool) -> Any:
    """Dr.Jit's module for a CPU or for CUDA."""
    try:
        dr = need("drjit")
    except ImportError as error:
        raise Unfusable("Dr.Jit is missing: install jmize's `fused` extra") from error
    if not dr.has_backend(dr.JitBackend.LLVM if on_cpu else dr.JitBackend.CUDA):
        raise Unfusable(f"Dr.Jit has not found {'libLLVM' if on_cpu else 'a CUDA device'}")
    return need("drjit.llvm" if on_cpu else "drjit.cuda")


class Kernel:
    """One kernel for `size` problems, each of which has a row of the inputs that are `mapped`.

    Raises:
        Unfusable: If the program cannot be one kernel, or has more than the `most` operations.
    """

    def __init__(self, closed: Any, mapped: Sequence[bool], size: int, most: int) -> None:
        if closed.effects:
            raise Unfusable("it has side effects")
        self.size, self.results, graph = size, closed.out_avals, Graph(most)
        for like in (*closed.in_avals, *self.results):
            check_type(like)
            if not 0 < size * max(like.size, 1) <= MOST_ENTRIES:
                raise Unfusable(
                    f"a batch of {size} of {like.str_short()} is not of a size to index"
                )
        inputs = map(functools.partial(_input, graph), range(len(mapped)), closed.in_avals, mapped)
        with np.errstate(all="ignore"), own_settings():
            blocks = evaluate(graph, closed, *inputs)
        self.outputs = [[node.astype(carrier(node.dtype)) for node in x.entries()] for x in blocks]
        self.root = graph.root
        self.schedule = Schedule(graph.root, [node for nodes in self.outputs for node in nodes])
        if (stored := self.schedule.stored_bytes) > MOST_STORED:
            raise Unfusable(
                f"it keeps {stored:,} bytes for each problem, of at most {MOST_STORED:,}"
            )

    def __call__(self, *inputs: Array, on_cpu: bool) -> list[Array]:
        """Run the kernel. Each result has a leading axis of problems."""
        backend = backend_for(on_cpu)
        launch = need("drjit").freeze(lambda *xs: self._record(backend, *xs), auto_opaque=False)
        # Dr.Jit takes no empty array, so an entry stands in.
        flat = [jnp.ravel(x if x.size else jnp.zeros(1, x.dtype)) for x in inputs]
        types = [
            jax.ShapeDtypeStruct((max(self.size * like.size, 1),), carrier(like.dtype))
            for like in self.results
        ]
        call = functools.partial(_run, launch, backend, on_cpu)
        results = buffer_callback(call, types, vmap_method="sequential")(
            *(x.astype(carrier(x.dtype)) for x in flat)
        )
        return [
            x[: self.size * like.size].reshape(self.size, *like.shape).astype(like.dtype)
            for x, like in zip(results, self.results, strict=True)
        ]

    def _record(self, backend: Any, *buffers: Any) -> list[Any]:
        dr, recording = need("drjit"), need("jmize.routes.fused.recording")
        lanes, results = recording.Recording(self.schedule, backend, buffers, self.size), []
        lanes.run(self.root)
        for nodes, like in zip(self.outputs, self.results, strict=True):
            kind = recording.type_of(backend, carrier(like.dtype))
            results.append(dr.empty(kind, max(self.size * like.size, 1)))
            for place, node in enumerate(nodes):
                # In any other mode, each write to a buffer would launch a kernel of its own.
                places = lanes.lane * like.size + place
                dr.scatter(results[-1], lanes.value(node), places, mode=dr.ReduceMode.Permute)
        dr.eval(results)
        return results


def _input(graph: Graph, number: int, like: Any, is_mapped: bool) -> Block:
    strides = [math.prod(like.shape[axis + 1 :]) for axis in range(like.ndim)]

    def entry(*place: Node) -> Node:
        offset = sum(map(Node.__mul__, place, strides), graph.constant(0, INT))
        source = number, like.size * is_mapped
        return graph.made("input", carrier(like.dtype), (offset,), source).astype(held(like.dtype))

    return Block.indexed(graph, like.shape, entry)


def _run(launch: Any, backend: Any, on_cpu: bool, context: Any, outputs: Any, *inputs: Any) -> None:
    dr, type_of = need("drjit"), need("jmize.routes.fused.recording").type_of
    with _lock, contextlib.ExitStack() as flags:
        # The first would drop NaN and infinities. The second records each nested loop twice over.
        for flag in (dr.JitFlag.FastMath, dr.JitFlag.OptimizeLoops):
            flags.enter_context(dr.scoped_set_flag(flag, False))
        if not on_cpu:  # Dr.Jit has a stream of its own.
            _cuda("cuStreamSynchronize", context.stream)
        results = launch(*(type_of(backend, x.dtype)(x) for x in inputs))
        dr.sync_thread()
        for output, result in zip(outputs, results, strict=True):
            if on_cpu:
                np.asarray(output)[...] = np.from_dlpack(result)
            else:
                source = jax.dlpack.from_dlpack(result)
                target = output.__cuda_array_interface__["data"][0]
                size = source.nbytes
                _cuda(
                    "cuMemcpyDtoDAsync_v2",
                    target,
                    source.unsafe_buffer_pointer(),
                    size,
                    context.stream,
                )
                _cuda("cuStreamSynchronize", context.stream)


def _cuda(name: str, *words: int) -> None:
    if code := getattr(ctypes.CDLL("libcuda.so.1"), name)(*map(ctypes.c_uint64, words)):
        raise RuntimeError(f"{name} has failed with CUDA's error {code}.")
