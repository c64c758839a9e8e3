"""Units, which JAX drops: converted where their role is known, and otherwise made to agree."""

import math
from typing import Any

import numpy as np

from jmize.checks.validation import listed
from jmize.inputs.columns import Column

_PLAIN = "Convert with .to(unit), or pass the plain numbers that your function expects."


def converted(column: Column, like: Column, spread: int = 0) -> Any:
    """The column's numbers in the unit of `like`, if both have units.

    A `spread` is in this power of the unit of differences, as an AB magnitude's error is in mag.
    """
    if column.unit is None or like.unit is None or (spread < 2 and column.unit == like.unit):
        return column.numbers
    unit = like.unit
    if spread:
        quantity = like.given.to(unit)
        unit = Column(quantity - quantity).unit
        unit = getattr(unit, "function_unit", unit) ** spread
    numbers = Column(column.given.to(unit)).numbers
    return numbers if column.mask is None else np.where(column.mask, np.nan, numbers)


def check_units(operands: list[Column], results: list[Column]) -> None:
    """Refuse units whose numbers cannot be used as they stand.

    They can be if all the units belong to one system, as km, s and km/s do. The `operands` of a
    function must also not be percentages or degrees, for it could take them as pure numbers.
    """
    first = {one.unit: one for one in (*results, *operands)[::-1] if one.unit is not None}
    if not first:
        return
    bases = {unit: _in_base_units(first[unit]) for unit in reversed(first)}
    for column in operands:
        scale, powers = bases.get(column.unit, (0, {}))
        if abs(scale) > 1e-9 and powers in ({"1": 1}, {"rad": 1}):
            raise ValueError(
                f"{column.name} has the unit {column.unit}, and JAX would take its numbers for "
                f"{'radians' if 'rad' in powers else 'plain ratios'}. {_PLAIN}"
            )
    # In one system, each base unit has one size from which all the scales follow.
    kinds = sorted({kind for _, powers in bases.values() for kind in powers})
    matrix = np.array([[powers.get(kind, 0) for kind in kinds] for _, powers in bases.values()])
    scales = np.array([scale for scale, _ in bases.values()])
    misses = matrix @ np.linalg.lstsq(matrix, scales)[0] - scales
    pairs = zip(bases, misses, strict=True)
    if odd := [f"{first[unit].name} ({unit})" for unit, miss in pairs if abs(miss) > 1e-9]:
        raise ValueError(
            f"The units of {listed(odd)} disagree, and JAX would use their numbers as they stand. "
            + _PLAIN
        )


def _in_base_units(column: Column) -> tuple[float, dict[str, float]]:
    """The logarithm of the unit's scale, and its power of each base unit; "1" if it has none."""
    if not hasattr(unit := column.unit, "decompose"):
        one = type(column.given)(1.0, unit)
        is_pint = hasattr(one, "unit_items")
        one = one.to_base_units() if is_pint else one.in_base()
        items = one.unit_items() if is_pint else one.units.expr.as_powers_dict().items()
        powers = {str(kind).replace("radian", "rad"): float(power) for kind, power in items}
        return math.log(Column(one).numbers), powers or {"1": 1}
    if not hasattr(unit := unit.decompose(), "bases"):  # A magnitude converts by no factor.
        return 0, {str(unit): 1}
    powers = {str(kind): float(power) for kind, power in zip(unit.bases, unit.powers, strict=True)}
    if powers == {"deg_C": 1}:  # It differs from the kelvin by an offset, which is no scale either.
        return math.log(274.15 * unit.scale), {"K": 1}
    return math.log(abs(unit.scale)), powers or {"1": 1}
