"""Several devices. Their number is fixed when JAX starts, so each test has its own process."""

import os
import socket
import subprocess

import pytest

from tests.problems import ROOT, python_command, run_python

IMPORT = "from tests.routes.on_devices import *"
FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": "--xla_backend_optimization_level=0"}


def test_a_batch_on_four_devices_needs_no_communication():
    assert run_python(f"{IMPORT}; four_devices('Explicit', False)", **FOUR_DEVICES) == "ok\n"


@pytest.mark.exhaustive
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_four_devices(axis_type):
    code = f"{IMPORT}; four_devices({axis_type!r})"
    assert run_python(code, **FOUR_DEVICES) == "ok\n"


@pytest.mark.exhaustive
def test_every_survey_runs_under_shard_map():
    assert run_python(f"{IMPORT}; every_survey_under_shard_map()", **FOUR_DEVICES) == "ok\n"


@pytest.mark.exhaustive
def test_every_method_takes_split_parameters():
    assert run_python(f"{IMPORT}; split_parameters()", **FOUR_DEVICES) == "ok\n"


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"{IMPORT}; import sys; one_of_two_processes({address!r}, sys.argv[1])"
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "cwd": ROOT,
        "env": environment,
    }
    processes = [
        subprocess.Popen([*python_command(code), str(rank)], **options) for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("solved" in output for output in outputs), outputs
