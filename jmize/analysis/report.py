"""Estimates, their errors and their correlations, for a terminal or a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jmize.checks.validation import need, unknown
from jmize.loop.state import Result

MOST_ROWS = 60
"""A longer table is shown without its middle."""


class Report(NamedTuple):
    """A table with a title and notes. The first of `rows` is the heading."""

    title: str
    rows: list[list[str]]
    notes: Sequence[str]

    def text(self) -> str:
        """The report as text in aligned columns."""
        rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        formats = list(map("{}{}".format, "<" + ">" * (len(widths) - 2) + "<", widths))
        lines = ["  ".join(map(format, row, formats)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """The report as an HTML table, followed by the notes."""
        head, *body = [list(map(html.escape, row)) for row in self._shown()]
        top = "".join(f"<th>{cell}</th>" for cell in head)
        rows = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for name, *cells in body
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead><tr>{top}</tr></thead><tbody>{rows}</tbody></table>{notes}"
        )

    def _shown(self) -> list[list[str]]:
        rows, half = self.rows, MOST_ROWS // 2
        if len(rows) - 1 <= MOST_ROWS:
            return rows
        return [*rows[: 1 + half], ["...", *[""] * (len(rows[0]) - 1)], *rows[-half:]]


def estimate_row(
    name: str, value: float, error: float, ends: Sequence[float], status: str
) -> list[str]:
    """One row of the table, with enough digits to tell the interval's `ends` from the value."""
    ratio = abs(value) / error if error > 0 else 1
    digits = int(np.clip(np.nan_to_num(np.log10(max(ratio, 1))) + 3, 6, 17))
    spread = [f"{error:.4g}", *(f"{end:.{digits}g}" for end in ends)]
    spread = spread if error > 0 else ["-"] * len(spread)
    return [name, f"{value:.{digits}g}", *spread, "" if status == "free" else status]


def places(x: Any, lower: Any, upper: Any) -> Any:
    """The place of each entry in its box, in words."""
    tests = [lower == upper, x <= lower, x >= upper]
    return np.select(tests, ["held", "on lower bound", "on upper bound"], "free")


def title_of(res: Result) -> str:
    """The method, its outcome and the objective's value."""
    outcome = "converged" if res.success else "DID NOT CONVERGE"
    return f"{res._frame.method} {outcome}: f = {float(res.f):.8g} after {res.nf} evaluations"


STRONG, MOST_SHOWN = 0.9, 5


class Correlation(np.ndarray):
    """A correlation matrix that also takes the parameters' names as subscripts."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, root: Any, errors: Any, names: Sequence[str]) -> "Correlation":
        """The correlations from a root. They are NaN for a parameter with no finite error."""
        unit = root / np.where(np.isfinite(errors), errors, np.nan)
        matrix = (unit.T @ unit).view(cls)
        matrix.names = tuple(names)
        return matrix

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        for part in parts:
            if isinstance(part, str) and part not in self.names:
                raise KeyError(unknown("parameter", part, self.names))
        found = np.asarray(self)[
            tuple(self.names.index(p) if isinstance(p, str) else p for p in parts)
        ]
        if isinstance(key, str) and self.ndim == 2:  # A row, which a second name can follow.
            found = found.view(Correlation)
            found.names = self.names
        return found

    def to_dataframe(self) -> Any:
        """The matrix as a pandas DataFrame, with the names as its index and its columns."""
        return need("pandas").DataFrame(np.asarray(self), self.names, self.names)

    def strongest(self) -> str:
        """A line that names the strongest pairs, or nothing."""
        sizes = np.triu(np.nan_to_num(np.abs(np.asarray(self))), 1)
        pairs = zip(
            *np.unravel_index(np.argsort(-sizes, None)[:MOST_SHOWN], sizes.shape), strict=True
        )
        shown = [
            f"{self.names[i]} and {self.names[j]} {self[i, j]:.3f}"
            for i, j in pairs
            if sizes[i, j] >= STRONG
        ]
        return f"Strong correlations: {'; '.join(shown)}." if shown else ""
