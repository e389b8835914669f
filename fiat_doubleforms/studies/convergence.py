"""A convergence study, from the errors on each mesh to its table and plot."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import pairwise
from math import inf, log, nan
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from tqdm import tqdm

from fiat_doubleforms.interrupts import uninterrupted
from fiat_doubleforms.studies import presentation
from fiat_doubleforms.studies.files import Files
from fiat_doubleforms.studies.presentation import Column, Row
from fiat_doubleforms.studies.ranks import Ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Item = TypeVar("Item")
SUFFIXES = (".csv", ".tex", ".png")
#: Relative to the real part, a smaller imaginary part is the round-off of a complex build.
IMAGINARY = 1e-8


class ConvergenceStudy:
    """A row of errors for each mesh, printed as it comes and saved at once if there is a folder.

    Under MPI every rank makes the same calls, and the first one prints and writes.

    Parameters
    ----------
    title
        For the table and the plot. Like the names of the quantities, it is plain text.
    folder, name
        After each row the folder gets NAME.csv, NAME.tex and NAME.png. It is checked now. Files
        that were there are kept, as NAME.earlier-1.csv and so on, unless this run repeats them.
    by
        What the table's rates and the plot go by: "size" or "unknowns". The name of a reading,
        such as a time, gives a plot against that, and no rates.
    readings
        The quantities that are no errors, such as iterations, and so have no rate.
    replaces
        Patterns of files in the folder that an earlier run left. When the first row comes they
        move to the folder NAME.earlier-1, and so on.
    show
        Whether to print.
    comm
        The ranks that take part; by default all.

    Attributes
    ----------
    rows
        A dictionary for each mesh, with the table's columns: ``h`` for the size, and for an error
        ``stress`` the columns ``stress_error`` and ``stress_rate``. A reading with the name of
        such a column gets `` (reading)`` after it.

    Examples
    --------
    >>> study = ConvergenceStudy("Second order", show=False)
    >>> for h in (0.2, 0.1):
    ...     study.add(size=h, stress=3 * h**2)
    >>> print(f"{study.rates('stress')[-1]:.2f}")
    2.00
    """

    def __init__(
        self,
        title: str = "",
        folder: str | os.PathLike[str] | None = None,
        *,
        name: str = "convergence",
        by: str = "size",
        readings: Collection[str] = (),
        replaces: Collection[str] = (),
        show: bool = True,
        comm: Any = None,
    ) -> None:
        self.title = title
        self.name = name
        self.folder = None if folder is None else Path(folder)
        self.rows: list[dict[str, float]] = []
        self._columns: list[Column] = []
        self._readings = _names(readings)
        self._replaces = _names(replaces)
        if by not in ("size", "unknowns", *self._readings):
            raise ValueError(f"by must be 'size', 'unknowns' or one of the readings, not {by!r}.")
        for pattern in map(Path, self._replaces):
            if pattern.is_absolute() or ".." in pattern.parts or not pattern.parts:
                raise ValueError(f"replaces takes patterns inside the folder, not '{pattern}'.")
        self._by = by
        self._ranks = Ranks(comm)
        self._show = show and self._ranks.is_first
        self._files = Files(self.folder or Path(), name, SUFFIXES)
        self._plots: dict[Path, Files] = {}
        if self.folder:
            self._ranks.on_first(self._files.prepare)
        if title:
            self._print(title)

    def add(self, /, *, save: Callable[[Path], object] | None = None, **values: complex) -> None:
        """Add a mesh: its `size` or `unknowns` or both, its errors, and its readings.

        If there is a folder, `save` is called with it on all ranks, to write the mesh's fields.
        Ctrl-C waits until they and the table are written, so that the two belong together.
        """
        if save is not None and not callable(save):
            # A quantity may have this name too.
            return self._add({**values, "save": save}, None)
        return self._add(values, save)

    def _add(self, values: dict[str, complex], save: Callable[[Path], object] | None) -> None:
        columns = self._columns or _columns(values, self._readings)
        row = self._row(columns, values)
        with uninterrupted():
            if self.folder:
                self._ranks.on_first(self._make_room)
            if self.folder and save:
                save(self.folder)
            if not self.rows:
                self._print(presentation.header(columns))
            self._columns = columns
            self.rows.append(row)
            self._print(presentation.line(columns, row))
            if self.folder:
                self._ranks.on_first(self._write)

    def progress(self, meshes: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, and show on a terminal how many are done and how long that took."""
        yield from tqdm(meshes, unit="mesh", leave=False, disable=None if self._show else True)

    def rates(self, quantity: str, by: str | None = None) -> list[float]:
        """Return the rate of an error from each mesh to the next; NaN where it is zero.

        By "size" the error goes like size^rate, and by "unknowns" like unknowns^-rate.
        """
        errors = [each.name for each in self._columns if each.kind == "error"]
        if quantity not in errors:
            raise ValueError(f"This study has no error {quantity!r}, but {errors}.")
        by = by or self._by
        if by not in {"size", "unknowns"} & {each.kind for each in self._columns}:
            raise ValueError(
                f"Rates go by 'size' or 'unknowns', if the rows have that, not {by!r}."
            )
        return [_rate(*pair, quantity, by) for pair in pairwise(self.rows)]

    def table(self) -> str:
        """Return the aligned table."""
        lines = [presentation.line(self._columns, row) for row in self.rows]
        return "\n".join([presentation.header(self._columns), *lines])

    __str__ = table

    def csv(self) -> str:
        """Return the table as CSV, with all digits."""
        return presentation.as_csv(self._columns, self.rows)

    def latex(self) -> str:
        """Return the table as a LaTeX tabular."""
        return presentation.as_latex(self._columns, self.rows)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Return a log-log plot of the errors with reference slopes, and save it if asked."""
        if not self.rows:
            raise ValueError("This study has no rows to plot. Add a mesh first.")
        step = next(each for each in self._columns if each.name == self._by)
        figure = presentation.as_figure(self._columns, self.rows, str(self.title or ""), step)
        if path is not None:
            self._ranks.on_first(lambda: self._save_plot(figure, Path(path)))
        return figure

    def _row(self, columns: list[Column], values: dict[str, complex]) -> dict[str, float]:
        if self._by not in values:
            raise ValueError(f"This study goes by {self._by!r}. Give that, or choose another `by`.")
        if {*values} != (known := {each.name for each in columns}):
            raise ValueError(
                f"Each row needs the same quantities: {sorted(known)}, and not {sorted(values)}."
            )
        row: dict[str, float] = {}
        for key, kind, name in columns:
            row[key] = nan if kind == "rate" else _number(name, values[name])
            if kind in ("size", "unknowns") and not 0 < row[key] < inf:
                raise ValueError(f"{name} must be positive and finite, not {values[name]}.")
            if kind == "error" and row[key] < 0:
                raise ValueError(
                    f"The error {name} is {values[name]}. Pass its abs, or list it in readings."
                )
        for key, kind, name in columns:
            if kind == "rate" and self.rows and self._by in ("size", "unknowns"):
                row[key] = _rate(self.rows[-1], row, name, self._by)
        return row

    def _print(self, text: str) -> None:
        if self._show:
            with tqdm.external_write_mode():
                print(text, flush=True)

    def _make_room(self) -> None:
        places = self._files.make_room(() if self.rows else self._replaces)
        own = {p.suffix: places[p] for p in places if p.stem == Path(self.name).name}
        start = presentation.LATEX_START.encode()
        if own and not (".tex" in own and own[".tex"].read_bytes().startswith(start)):
            self._print(f"Files that were in the way are now {', '.join(map(str, own.values()))}")

    def _write(self) -> None:
        self._files.write(".csv", self.csv().encode())
        self._files.write(".tex", self.latex().encode())
        self._files.write(".png", _image(self.plot(), ".png"))
        self._files.drop_copies()

    def _save_plot(self, figure: Figure, path: Path) -> None:
        suffix = path.suffix or ".png"
        image = _image(figure, suffix)
        files = self._plots.setdefault(path, Files(path.parent, path.stem, [suffix]))
        files.prepare()
        files.make_room()
        files.write(suffix, image)
        files.drop_copies()


def _columns(names: Collection[str], readings: Collection[str]) -> list[Column]:
    columns = []
    for name in names:
        if name == "size":
            columns.append(Column("h", "size", name))
        elif name == "unknowns":
            columns.append(Column(name, "unknowns", name))
        elif name in readings:
            columns.append(Column(name, "reading", name))
        else:
            columns += [
                Column(f"{name}_error", "error", name),
                Column(f"{name}_rate", "rate", name),
            ]
    for place, column in enumerate(columns):
        while column.kind == "reading" and sum(each.key == column.key for each in columns) > 1:
            columns[place] = column = column._replace(key=f"{column.key} (reading)")
    return columns


def _image(figure: Figure, suffix: str) -> bytes:
    """Return the file of a figure. It has no date, so that the same plot gives the same bytes."""
    from matplotlib import rc_context

    undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
    image = io.BytesIO()
    with rc_context({"svg.hashsalt": "study"}):
        figure.savefig(image, format=suffix[1:], metadata=undated.get(suffix.lower()))
    return image.getvalue()


def _names(names: Collection[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _number(name: str, value: complex) -> float:
    if isinstance(value, Integral):
        return int(value)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fc":
        raise TypeError(f"{name} must be one number, not a {type(value).__name__}.")
    if abs(value.imag) > IMAGINARY * abs(value.real):
        raise ValueError(f"{name} is the complex number {value}. Pass its abs or its real part.")
    return float(value.real)


def _rate(before: Row, after: Row, name: str, by: str) -> float:
    key = f"{name}_error"
    refinement = log(before["h"] / after["h"] if by == "size" else after[by] / before[by])
    if not (refinement and 0 < before[key] < inf and 0 < after[key] < inf):
        return nan
    return log(before[key] / after[key]) / refinement
