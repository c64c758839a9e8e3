"""What JAX would silently drop from a user's data: masks, units and labels."""

from jmize.inputs.columns import Named, mask_of, named_leaves, warn_of_labels, warn_of_units
from jmize.tracing.pytree import PyTree


def check_data(par: PyTree, given: Named, *, on_host: bool) -> None:
    """Refuse or warn. Functions `on_host` get their `args` untouched, and so lose nothing."""
    warn_of_units(named_leaves("par", par) + ([] if on_host else given))
    if not on_host:
        refuse_masks(given)
        warn_of_labels(given)


def refuse_masks(given: Named) -> None:
    """There is no telling which terms of a function in JAX a masked entry goes into."""
    for name, leaf in given:
        if mask_of(leaf) is not None:
            raise ValueError(
                f"{name} has masked entries, and JAX would use the numbers under the mask. Drop "
                "those points, use curve_fit, or wrap NumPy code in from_numpy."
            )
