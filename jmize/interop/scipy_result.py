"""The result of `scipy_method`."""

from typing import Any

from scipy.optimize import OptimizeResult


class Outcome(OptimizeResult):
    """An `OptimizeResult` with a `hess_inv` that costs nothing unless it is read."""

    def __missing__(self, name: str) -> Any:
        if name != "hess_inv" or "measure" not in vars(self):
            raise KeyError(name)
        return self.setdefault(name, vars(self)["measure"]())

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the fields alone, since the user's function may not be picklable."""
        return OptimizeResult, (dict(self),)
