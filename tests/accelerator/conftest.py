"""These tests run on JAX's default device, in float32. A CPU runs the accelerator's forms."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from tests.problems import as_on_an_accelerator


def _is_fused(item):
    return item.get_closest_marker("skipif") is not None


@pytest.fixture(scope="session")
def begun(request):
    """Compiling takes most of the time, so the host's cores start on every test's `job` at once.

    On a CPU they are busy enough already, and LAPACK could hang.
    """
    if jax.default_backend() == "cpu":
        yield {}
        return
    # A fault in Dr.Jit would end the process, so its tests, which may be skipped, wait their turn.
    items = [item for item in request.session.items if not _is_fused(item)]
    jobs = [item.callspec.params["job"] for item in items]
    with ThreadPoolExecutor(max(os.cpu_count() // 2, 1)) as pool:
        yield {job: pool.submit(job) for job in jobs}


@pytest.fixture
def outcome(job, begun, request):
    """What the test's `job` returns. A fused kernel is for the device that there really is."""
    if job in begun:
        return begun[job].result()
    with contextlib.nullcontext() if _is_fused(request.node) else as_on_an_accelerator():
        return job()
