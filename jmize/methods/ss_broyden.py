"""A self-scaled update from Broyden's family (Al-Baali 1998)."""

import jax.numpy as jnp

from jmize.directions import dense
from jmize.directions.pairs import Pair
from jmize.methods.descent import Memory
from jmize.methods.quasi_newton import Inverse, QuasiNewton
from jmize.problem.objective import Objective, Point
from jmize.tracing.control import when
from jmize.tracing.linalg import dot, epsilon
from jmize.tracing.pytree import pytree, select
from jmize.tracing.types import Scalar


@pytree
class SSBroyden(QuasiNewton, named=True):
    """A dense quasi-Newton method that picks an update between BFGS and SR1 at each step, and
    enlarges its matrix when that is too small. The default for small problems without bounds.

    BFGS is quick to shrink an inverse Hessian that is too large but slow to grow one that is too
    small, which is what stalls it in a badly scaled valley. Al-Baali (1998), "Numerical experience
    with a class of self-scaling quasi-Newton algorithms". It takes the settings of every `Descent`.

    >>> import jmize
    >>> round(float(jmize.minimize(lambda x: x**4 - x, 0.0, "SSBroyden").par), 3)
    0.63
    """

    def learn(self, objective: Objective, memory: Memory, before: Point, after: Point) -> Memory:
        model = memory.model
        pair = Pair.of(after.x - before.x, after.g - before.g)
        hy = dot(model.h, pair.y)
        h = dot(pair.y, hy) / pair.sy
        # The step was -alpha H g, so s . H^-1 s needs no inverse.
        b = -memory.last.alpha * dot(before.g, pair.s) / pair.sy
        phi, factor = _parameters(h, b)

        one = jnp.ones_like(phi)
        sound = ~model.untouched & (b > 0) & (factor > 0) & (factor < jnp.inf)
        phi, factor = select(sound, (phi, factor), (one, select(model.untouched, 1 / h, one)))
        usable = self.safeguard.usable(pair) & (h > 0) & (h < jnp.inf)

        def update(old: Inverse) -> Inverse:
            return Inverse(dense.broyden(old.h, pair, hy, phi, factor), True, False)

        # Rounding can leave the matrix indefinite, and no update would then be made to mend it.
        return memory._replace(model=self.clear(when(usable, update, model), h < 0))


def _parameters(h: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """The member phi of the family, where 1 is BFGS, and the factor on the matrix.

    `h` is y.Hy / s.y and `b` is s.H^-1 s / s.y; both are 1 if H already suits the pair. theta is
    SR1's parameter, kept where the update stays positive definite and well conditioned.
    """
    a = jnp.maximum(b * h - 1, epsilon(h) ** 0.75)
    rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    theta = jnp.clip((1 - b) / b, (rho - 1) / a, 0)
    sigma = 1 + theta * a
    return (1 - theta) / sigma, jnp.maximum(b, 1 / sigma)
