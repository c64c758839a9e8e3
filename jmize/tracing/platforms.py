"""A choice of program by the platform that it is lowered for.

`lax.platform_dependent` traces every form, and leaves two conditionals in the program. Here only
the form for this machine is traced at once, and the other when a lowering asks for it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jmize.tracing.jaxprs import with_fixed
from jmize.tracing.pytree import PyTree
from jmize.tracing.rewiring import tuned_for_cpu
from jmize.tracing.staging import own_settings

T = TypeVar("T")

_by_platform = core.Primitive("by_platform")
_by_platform.multiple_results = True


def by_platform(*inputs: PyTree, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Call `cpu(*inputs)` on a CPU, after `tuned_for_cpu`, and `default(*inputs)` elsewhere.

    Both must compute the same and close over no tracer. Unless they are one function, they must
    have no side effect, and the call has no reverse derivative.
    """
    leaves, treedef = jax.tree.flatten(inputs)

    @own_settings()
    def form(on_cpu: bool, *leaves: Any) -> T:
        return (cpu if on_cpu else default)(*jax.tree.unflatten(treedef, leaves))

    here = jax.default_backend() == "cpu"
    traced, shapes = jax.make_jaxpr(functools.partial(form, here), return_shape=True)(*leaves)
    if traced.effects:
        results = core.jaxpr_as_fun(traced)(*leaves)
    else:
        other = None if cpu is default else form
        results = _by_platform.bind(*leaves, traced=traced, traced_for_cpu=here, form=other)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def on_any_platform(function: Callable[..., T], *inputs: PyTree) -> T:
    """Call the same function on every platform, so that a CPU's copy is `tuned_for_cpu`."""
    return by_platform(*inputs, cpu=function, default=function)


def form_of(equation: Any, *, on_cpu: bool) -> Any:
    """The program that an equation from `by_platform` stands for, on a CPU or elsewhere."""
    params = equation.params
    if params["form"] is None or on_cpu == params["traced_for_cpu"]:
        return params["traced"]
    return jax.make_jaxpr(_flat(on_cpu, **params))(*params["traced"].in_avals)


def _flat(on_cpu: bool, traced: Any, traced_for_cpu: bool, form: Any) -> Callable[..., list[Any]]:
    if form is None or on_cpu == traced_for_cpu:
        return core.jaxpr_as_fun(traced)
    return lambda *leaves: jax.tree.leaves(form(on_cpu, *leaves))


def _lowered(on_cpu: bool, context: Any, *operands: Any, **params: Any) -> Any:
    if on_cpu:
        params["traced"] = tuned_for_cpu(params["traced"])
    return mlir.lower_fun(_flat(on_cpu, **params), multiple_results=True)(context, *operands)


def _batched(leaves: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    cpu, default = (jax.vmap(_flat(on_cpu, **params), tuple(axes)) for on_cpu in (True, False))
    results = by_platform(*leaves, cpu=cpu, default=cpu if params["form"] is None else default)
    return results, [0] * len(results)


def _differentiated(leaves: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def pushed(on_cpu: bool, leaves: list[Any], tangents: list[Any]) -> Any:
        function = with_fixed(_flat(on_cpu, **params), leaves, moving)
        return jax.jvp(function, [leaves[i] for i in moving], tangents)

    inputs = list(leaves), [tangents[i] for i in moving]
    if params["form"] is None:  # With no choice to keep, JAX can go on to the reverse derivative.
        return pushed(True, *inputs)
    cpu, default = (functools.partial(pushed, on_cpu) for on_cpu in (True, False))
    return by_platform(*inputs, cpu=cpu, default=default)


# Whatever JAX has yet to expand in a form, such as a new custom_vjp, is expanded as it is lowered.
_by_platform.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_by_platform.def_abstract_eval(lambda *_, traced, **__: traced.out_avals)
_by_platform.def_impl(lambda *leaves, traced, **_: core.jaxpr_as_fun(traced)(*leaves))
mlir.register_lowering(_by_platform, functools.partial(_lowered, True), platform="cpu")
mlir.register_lowering(_by_platform, functools.partial(_lowered, False))
batching.primitive_batchers[_by_platform] = _batched
ad.primitive_jvps[_by_platform] = _differentiated
