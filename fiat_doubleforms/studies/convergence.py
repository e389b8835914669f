"""A convergence study, from the errors on each mesh to its table and plot."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import pairwise
from math import inf, log, nan
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from tqdm import tqdm

from fiat_doubleforms.interrupts import uninterrupted
from fiat_doubleforms.studies import presentation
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
        For the table and the plot.
    folder, name
        After each row the folder gets NAME.csv, NAME.tex and NAME.png. It is checked now.
    by
        What the table's rates and the plot go by: "size" or "unknowns". The name of a reading,
        such as a time, gives a plot against that, and no rates.
    readings
        The quantities that are no errors, such as iterations, and so have no rate.
    replaces
        Patterns of files in the folder that an earlier run left. They go when the first row comes.
    show
        Whether to print.
    comm
        The ranks that take part; by default all.

    Attributes
    ----------
    rows
        A dictionary for each mesh, with the table's columns: ``h`` for the size, and for an error
        ``stress`` the columns ``stress_error`` and ``stress_rate``.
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
        self.title, self.name, self.folder = title, name, None if folder is None else Path(folder)
        self.rows: list[dict[str, float]] = []
        self._readings, self._replaces = _names(readings), _names(replaces)
        if by not in ("size", "unknowns", *self._readings):
            raise ValueError(f"by must be 'size', 'unknowns' or one of the readings, not {by!r}.")
        self._by, self._ranks = by, Ranks(comm)
        self._show = show and self._ranks.is_first
        if self.folder:
            self._ranks.on_first(self._prepare_folder)
        if title:
            self._print(title)

    def add(self, *, save: Callable[[Path], object] | None = None, **values: complex) -> None:
        """Add a mesh: its `size` or `unknowns` or both, its errors, and its readings.

        If there is a folder, `save` is called with it on all ranks, to write the mesh's fields.
        Ctrl-C waits until they and the table are written, so that the two belong together.
        """
        row = self._row(values)
        with uninterrupted():
            if self.folder and not self.rows:
                self._ranks.on_first(self._remove_earlier_files)
            if self.folder and save:
                save(self.folder)
            if not self.rows:
                self._print(presentation.header(row))
            self.rows.append(row)
            self._print(presentation.line(row))
            if self.folder:
                self._ranks.on_first(self._write)

    def progress(self, meshes: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, and show on a terminal how many are done and how long that took."""
        yield from tqdm(meshes, unit="mesh", leave=False, disable=None if self._show else True)

    def rates(self, quantity: str, by: str | None = None) -> list[float]:
        """Return the rate of an error from each mesh to the next; NaN where it is zero.

        By "size" the error goes like size^rate, and by "unknowns" like unknowns^-rate.
        """
        errors = [key.removesuffix("_error") for key in self._columns if key.endswith("_error")]
        if quantity not in errors:
            raise ValueError(f"This study has no error {quantity!r}, but {errors}.")
        if (by := by or self._by) not in ("size", "unknowns") or _column(by) not in self._columns:
            raise ValueError(
                f"Rates go by 'size' or 'unknowns', if the rows have that, not {by!r}."
            )
        return [_rate(*pair, f"{quantity}_error", by) for pair in pairwise(self.rows)]

    def table(self) -> str:
        """Return the aligned table."""
        lines = [*map(presentation.header, self.rows[:1]), *map(presentation.line, self.rows)]
        return "\n".join(lines)

    __str__ = table

    def csv(self) -> str:
        """Return the table as CSV, with all digits."""
        return presentation.as_csv(self.rows)

    def latex(self) -> str:
        """Return the table as a LaTeX tabular."""
        return presentation.as_latex(self.rows)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Return a log-log plot of the errors with reference slopes, and save it if asked."""
        if not self.rows:
            raise ValueError("This study has no rows to plot. Add a mesh first.")
        figure = presentation.as_figure(self.rows, self.title, _column(self._by))
        if path is not None:
            self._ranks.on_first(lambda: figure.savefig(Path(path)))
        return figure

    @property
    def _columns(self) -> list[str]:
        return [*self.rows[0]] if self.rows else []

    def _row(self, values: dict[str, complex]) -> dict[str, float]:
        if self._by not in values:
            raise ValueError(f"This study goes by {self._by!r}. Give that, or choose another `by`.")
        row: dict[str, float] = {}
        for name, value in values.items():
            number = _number(name, value)
            if name in ("size", "unknowns") and not 0 < number < inf:
                raise ValueError(f"{name} must be positive and finite, not {value}.")
            if name in ("size", "unknowns", *self._readings):
                row[_column(name)] = number
            elif number < 0:
                raise ValueError(
                    f"The error {name} is {value}. Pass its abs, or list it in readings."
                )
            else:
                row[f"{name}_error"], row[f"{name}_rate"] = number, nan
        if not self.rows:
            return row
        if {*row} != {*self._columns}:
            given, known = (
                sorted(k for k in each if "_rate" not in k) for each in (row, self._columns)
            )
            raise ValueError(f"Each row needs the same quantities: {known}, and not {given}.")
        for key in row if self._by in ("size", "unknowns") else ():
            if key.endswith("_error"):
                row[key.removesuffix("error") + "rate"] = _rate(self.rows[-1], row, key, self._by)
        return {key: row[key] for key in self._columns}

    def _print(self, text: str) -> None:
        if self._show:
            with tqdm.external_write_mode():
                print(text, flush=True)

    def _path(self, suffix: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{self.name}{suffix}"

    def _prepare_folder(self) -> None:
        """Fail before the work, not after it, if the results cannot be written."""
        folder = self._path("").parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
            for path in filter(Path.exists, map(self._path, SUFFIXES)):
                path.open("a").close()
        except OSError as error:
            raise ValueError(
                f"cannot use {folder} as the output folder: {error.strerror}"
            ) from None

    def _remove_earlier_files(self) -> None:
        assert self.folder is not None
        for path in [path for pattern in self._replaces for path in self.folder.glob(pattern)]:
            if path.is_file():
                path.unlink()

    def _write(self) -> None:
        """Each file takes its place whole, so even a job that is killed leaves a table."""
        for suffix in SUFFIXES:
            draft = self._path(f".draft{suffix}")
            if suffix == ".png":
                presentation.as_figure(self.rows, self.title, _column(self._by)).savefig(draft)
            else:
                draft.write_bytes((self.csv() if suffix == ".csv" else self.latex()).encode())
            draft.replace(self._path(suffix))


def _names(names: Collection[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _column(name: str) -> str:
    return "h" if name == "size" else name


def _number(name: str, value: complex) -> float:
    if isinstance(value, Integral):
        return int(value)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fc":
        raise TypeError(f"{name} must be one number, not a {type(value).__name__}.")
    if abs(value.imag) > IMAGINARY * abs(value.real):
        raise ValueError(f"{name} is the complex number {value}. Pass its abs or its real part.")
    return float(value.real)


def _rate(before: presentation.Row, after: presentation.Row, key: str, by: str) -> float:
    refinement = log(before[_column(by)] / after[_column(by)]) * (1 if by == "size" else -1)
    if not (refinement and 0 < before[key] < inf and 0 < after[key] < inf):
        return nan
    return log(before[key] / after[key]) / refinement
