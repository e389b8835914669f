"""The rows of a study as text, CSV, LaTeX and a plot. A user's name is only text in each."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from math import isfinite, isnan
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, float]
LATEX_START = "% fiat-doubleforms table, format 1"
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{
        sign: "$\\" + unicodedata.name(sign).split()[-1].lower().replace("md", "mbd") + "$"
        for sign in "αβγδεζηθικλμνξπρστυφχψω∇"
    },
    **{sign: f"$\\{unicodedata.name(sign).split()[-1].title()}$" for sign in "ΓΔΘΞΠΣΦΨΩ"},
    "Λ": r"$\Lambda$",
    "∞": r"$\infty$",
    "∂": r"$\partial$",
    "−": "$-$",
    "‖": r"$\|$",
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    '"': r"\texttt{\char34}",
    "_": " ",
}
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Column(NamedTuple):
    """A key of the rows, what it holds, and the name under which the user gives that."""

    key: str
    kind: Literal["size", "unknowns", "reading", "error", "rate"]
    name: str


def header(columns: Sequence[Column]) -> str:
    """Return the line above the rows."""
    return "  ".join(map(_heading, columns))


def line(columns: Sequence[Column], row: Row) -> str:
    """Return a row, in columns whose widths do not depend on the rows that follow."""
    return "  ".join(_text(each, row).rjust(len(_heading(each))) for each in columns)


def as_csv(columns: Sequence[Column], rows: Sequence[Row]) -> str:
    """Return the rows with all their digits."""
    # After an apostrophe a spreadsheet starts no formula. Some split the line at semicolons.
    keys = [re.sub(r"(^|;)(?=['\" ]*[-=+@])", r"\1'", _visible(each.key)) for each in columns]
    text = io.StringIO()
    csv.writer(text).writerows([keys, *(row.values() for row in rows)] if rows else [])
    return text.getvalue()


def as_latex(columns: Sequence[Column], rows: Sequence[Row]) -> str:
    """Return a tabular that needs no package."""
    names = [*map(_latex_name, columns)] or ["$h$"]
    body = [[_latex_number(each, row) for each in columns] for row in rows]
    first, *others = (" & ".join(cells) + r" \\" for cells in (names, *body))
    begin = rf"\begin{{tabular}}{{{'r' * len(names)}}}"
    rule = r"\hline"
    return "\n".join([LATEX_START, begin, rule, first, rule, *others, rule, r"\end{tabular}", ""])


def as_figure(columns: Sequence[Column], rows: Sequence[Row], title: str, step: Column) -> Figure:
    """Plot the errors against `step`, each with its nearest slope; without any, the last column."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    x = np.array([row[step.key] for row in rows], dtype=float)
    errors = [each for each in columns if each.kind == "error"]
    for column in errors or columns[-1:]:
        y = np.array([row[column.key] for row in rows], dtype=float)
        rate = rows[-1][f"{column.name}_rate"] if errors else np.nan
        label = _visible(column.key).replace("_", " ")
        (curve,) = axes.plot(
            x, y, "o-", label=label + f", last rate {rate:.2f}" * (not isnan(rate))
        )
        # By unknowns the rates are whole orders over the dimension.
        order = np.round(2 * rate) / 2 if step.kind == "size" else np.round(12 * rate) / 12
        if order > 0:
            slope = y[-1] / 2 * (x / x[-1]) ** (order if step.kind == "size" else -order)
            axes.plot(
                x, slope, "--", color=curve.get_color(), linewidth=0.8, label=f"slope {order:.3g}"
            )
    axes.set_xscale("linear" if step.kind == "reading" else "log")
    axes.set_xlabel(_visible(step.key), **_AS_TEXT)
    positive = [np.array(curve.get_ydata()) > 0 for curve in axes.lines]
    if np.any(positive) if errors else np.all(positive):
        axes.set_yscale("log", nonpositive="mask")
    # Matplotlib's own wrapping would parse what stands between dollar signs.
    lines = [textwrap.fill(_visible(each), 72) for each in title.splitlines()]
    axes.set_title("\n".join(lines), fontsize="medium", **_AS_TEXT)
    for text in axes.legend(handles=axes.lines).get_texts():
        text.set(**_AS_TEXT)
    return figure


def _visible(name: str) -> str:
    """Spell out line ends and other control characters."""
    is_control = ("Cc", "Cs", "Zl", "Zp").__contains__
    return "".join(ascii(c)[1:-1] if is_control(unicodedata.category(c)) else c for c in name)


def _heading(column: Column) -> str:
    return _visible(column.key).rjust(9)


def _text(column: Column, row: Row) -> str:
    value = row[column.key]
    if column.kind == "rate":
        return "-" if isnan(value) else f"{value:.2f}"
    if column.kind == "error":
        return f"{value:.3e}"
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def _latex_name(column: Column) -> str:
    if column.kind in ("size", "rate"):
        return "$h$" if column.kind == "size" else "rate"
    # The braces part what would become one sign, such as a dash.
    name = "".join(_LATEX.get(sign, sign) for sign in _visible(column.key))
    return re.sub(r"-(?=-)|[!?`](?=`)|'(?=')", r"\g<0>{}", name)


def _latex_number(column: Column, row: Row) -> str:
    if not isfinite(row[column.key]):
        return "--"
    digits, _, power = _text(column, row).partition("e")
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"
