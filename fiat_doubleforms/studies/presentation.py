"""The rows of a study as text, CSV, LaTeX and a plot."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from math import isfinite, isnan
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A column NAME_error is followed by NAME_rate.
Row = Mapping[str, float]
LATEX_VERSION = 1


def header(row: Row) -> str:
    """Return the line above the rows."""
    return "  ".join(key.rjust(_width(key)) for key in row)


def line(row: Row) -> str:
    """Return a row, in columns whose widths do not depend on the rows that follow."""
    return "  ".join(_text(key, value).rjust(_width(key)) for key, value in row.items())


def as_csv(rows: Sequence[Row]) -> str:
    """Return the rows with all their digits."""
    text = io.StringIO()
    csv.writer(text).writerows([rows[0], *(row.values() for row in rows)] if rows else [])
    return text.getvalue()


def as_latex(rows: Sequence[Row]) -> str:
    """Return a tabular that needs no package."""
    keys = [*rows[0]] if rows else ["h"]
    body = [[_latex_number(key, value) for key, value in row.items()] for row in rows]
    first, *others = (" & ".join(cells) + r" \\" for cells in ([*map(_latex_name, keys)], *body))
    start = f"% fiat-doubleforms table, format {LATEX_VERSION}"
    begin, rule = rf"\begin{{tabular}}{{{'r' * len(keys)}}}", r"\hline"
    return "\n".join([start, begin, rule, first, rule, *others, rule, r"\end{tabular}", ""])


def as_figure(rows: Sequence[Row], title: str, step: str) -> Figure:
    """Plot the errors against `step`, each with its nearest slope; without any, the last column."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes, x = figure.subplots(), np.array([row[step] for row in rows], dtype=float)
    errors = [key for key in rows[0] if key.endswith("_error")]
    for key in errors or [*rows[0]][-1:]:
        y = np.array([row[key] for row in rows], dtype=float)
        rate = rows[-1].get(key.removesuffix("error") + "rate", np.nan)
        label = key.replace("_", " ") + ("" if isnan(rate) else f", last rate {rate:.2f}")
        (curve,) = axes.plot(x, y, "o-", label=label)
        # By unknowns the rates are whole orders over the dimension.
        order = np.round(2 * rate) / 2 if step == "h" else np.round(12 * rate) / 12
        if order > 0:
            slope = y[-1] / 2 * (x / x[-1]) ** (order if step == "h" else -order)
            axes.plot(
                x, slope, "--", color=curve.get_color(), linewidth=0.8, label=f"slope {order:.3g}"
            )
    axes.set(xlabel=step, xscale="log" if step in ("h", "unknowns") else "linear")
    positive = [np.array(curve.get_ydata()) > 0 for curve in axes.lines]
    if np.any(positive) if errors else np.all(positive):
        axes.set_yscale("log", nonpositive="mask")
    axes.set_title(title, fontsize="medium", wrap=True)
    axes.legend()
    return figure


def _width(key: str) -> int:
    return max(len(key), 9)


def _text(key: str, value: float) -> str:
    if key.endswith("_rate"):
        return "-" if isnan(value) else f"{value:.2f}"
    if key.endswith("_error"):
        return f"{value:.3e}"
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def _latex_name(key: str) -> str:
    if key == "h" or key.endswith("_rate"):
        return "$h$" if key == "h" else "rate"
    words = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "_": " "}
    return re.sub(r"[\\^~_&%$#{}]", lambda match: words.get(match[0], "\\" + match[0]), key)


def _latex_number(key: str, value: float) -> str:
    if not isfinite(value):
        return "--"
    digits, _, power = _text(key, value).partition("e")
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"
