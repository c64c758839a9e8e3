"""The Hessian at a solution: how to solve with it, and whether the answer can be believed."""

ACCURACY = 1e-2
"""A solve whose relative error may exceed this, with the parameters equilibrated, gives NaN."""


def flat_below(eps: float) -> float:
    """The curvature, relative to the greatest, that rounding alone leaves in a flat direction.

    A direction that is eps away from a flat one has a curvature of eps². That rounding may leave
    as much as eps is allowed for in float64 only: in float32, real problems are that soft.
    """
    return max((8 * eps) ** 2, 16 * 2.0**-52)
