"""The architecture, and the problems that the benchmarks score."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import mgh, program_size
from tests.problems import IS_OLDEST, ROOT, run_python

LAYERS = [
    *("checks", "tracing", "inputs", "linalg", "problem", "measure", "stopping", "linesearch"),
    *("directions", "methods", "loop", "constrained", "routes", "derivatives", "solve"),
    *("checkpoints", "equations", "analysis", "fitting", "plot", "r", "interop"),
]


def test_every_folder_has_a_place_in_the_order():
    assert {path.parent.name for path in ROOT.glob("jmize/*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = {f"jmize.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    paths = list((ROOT / "jmize" / layer).rglob("*.py"))
    assert paths
    for path in paths:
        modules = [
            node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        assert {
            ".".join(name.split(".")[:2]) for name in modules if name.startswith("jmize")
        } <= allowed, path
        assert not any(name.startswith("jax._src") for name in modules), path


@pytest.mark.parametrize("name", mgh.RECORDS)
def test_mgh_problem_matches_its_recorded_values(name):
    value_and_grad = jax.jit(jax.value_and_grad(mgh.objective(name)))
    for check in mgh.RECORDS[name]["checks"]:
        f, g = value_and_grad(jnp.array(check["x"], float))
        np.testing.assert_allclose(f, check["f"], rtol=1e-10)
        np.testing.assert_allclose(
            g, check["gradient"], atol=1e-10 * np.abs(check["gradient"]).max()
        )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_bare_solve_is_one_loop_on_an_accelerator(platform):
    """The second is the loop of fixed length inside it."""
    assert program_size.loops_and_branches("bare", platform) == (2, 0)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("bare", 107),
        ("whole", 388 if IS_OLDEST else 389),
        ("whole, with a bound", 456 if IS_OLDEST else 457),
    ],
)
def test_a_solve_does_not_grow(name, most):
    """Kernels depend on the compiler's real settings, so they are counted in a process."""
    code = f"from benchmarks.program_size import kernels; print(kernels({name!r}))"
    assert int(run_python(code, JAX_ENABLE_X64="1")) <= most


@pytest.mark.exhaustive
def test_the_default_method_keeps_its_score_on_mgh():
    code = """
        import jax
        from benchmarks import robustness, suites
        jax.config.update("jax_enable_x64", True)
        print(*suites.Score.of(robustness.run(robustness.DEFAULT, "mgh")))
    """
    solved, false_successes, evaluations = map(float, run_python(code).split())
    assert solved >= 98
    assert false_successes == 0
    assert evaluations <= 1.05  # Times SciPy's. It is 1.02, of which the surveys are a part.
