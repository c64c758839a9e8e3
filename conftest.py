"""Tests run in float64. Doctests and `@pytest.mark.float32` tests run as JAX does by default."""

import gc
import os

import jax
import pytest

from jmize.routes import choice
from jmize.routes.host import call, model
from jmize.tracing import staging

SLOW_PASSES = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="never take the host route")
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile in a third of the time, without XLA's optimisation and fusion",
    )


def pytest_configure(config):
    if config.getoption("--unoptimised"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        if jax.__version__.startswith("0.10."):
            flags += f" --xla_cpu_use_fusion_emitters=false --xla_disable_hlo_passes={SLOW_PASSES}"
        else:
            flags += f" --xla_disable_hlo_passes={SLOW_PASSES},small-while-loop-hoisting,fusion"
        os.environ["XLA_FLAGS"] = flags
    jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's stacks are deep.
    gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.
    config.addinivalue_line("markers", "float32: run with 64-bit mode off")
    config.addinivalue_line("markers", "exhaustive: slow, and left out of `make test`")


@pytest.fixture(autouse=True)
def precision(request):
    single = isinstance(request.node, pytest.DoctestItem) or request.node.get_closest_marker(
        "float32"
    )
    # Set globally, so that host threads and callbacks see it too.
    jax.config.update("jax_enable_x64", not single)


@pytest.fixture(autouse=True)
def route(request, monkeypatch):
    if request.config.getoption("--compiled"):
        monkeypatch.setattr(choice, "_try_on_host", lambda *_: None)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Hundreds of live executables would exhaust the process's memory maps."""
    yield
    for cache in (staging.compiled, call._variants, model._trace):
        cache.cache_clear()
    jax.clear_caches()
