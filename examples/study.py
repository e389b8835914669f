"""What the examples share: their options, the convergence table and its plot."""

import argparse
import csv
import re
import sys
from collections.abc import Callable
from importlib.util import find_spec
from math import log, nan
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NoReturn

#: Higher degrees exist, but take too long to compile for an example.
MAX_DEGREE = 6


class InputError(Exception):
    """A mistake in the user's options or files."""


class Parser(argparse.ArgumentParser):
    """The options that every study has. A mistake raises an InputError."""

    def __init__(self, description: str | None, *, degree: int, least_degree: int = 0) -> None:
        super().__init__(description=description, formatter_class=argparse.RawTextHelpFormatter)
        # argparse would take a value such as -1e6 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.add_argument(
            "--degree",
            type=int,
            choices=range(least_degree, MAX_DEGREE + 1),
            default=degree,
            help=f"polynomial degree (default: {degree})",
        )
        self.add_argument("--refinements", type=at_least(0), help="meshes after the first")
        self.add_argument("--output", type=Path, help="folder for the table, plot and fields")

    def add_dimension(self, default: int) -> None:
        self.add_argument(
            "--dim",
            "--dimension",
            type=int,
            choices=(2, 3),
            default=default,
            help=f"dimension (default: {default})",
        )

    def add_mesh(self) -> None:
        self.add_argument(
            "--mesh", type=Path, help="your own Gmsh .msh file, in place of the grids and --dim"
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0


def say(text: str) -> None:
    """Print once, however many ranks there are."""
    if is_first_rank():
        print(text, flush=True)


def run(main: Callable[[], object]) -> None:
    """Run an example as a program, with one line for a mistake in its input."""
    if petsc := sys.modules.get("petsc4py.PETSc"):
        # PETSc reads the command line too, and would list our options as unused.
        petsc.Options()["options_left"] = "no"
    try:
        main()
    except InputError as error:
        if is_first_rank():
            print(f"{Path(sys.argv[0]).name}: error: {error}", file=sys.stderr, flush=True)
        sys.exit(2)


class Table:
    """One row for each mesh, printed as it comes and saved at once if there is a folder.

    Quantities whose names end in ``_error`` get a column of rates, and a line in the plot.
    """

    def __init__(self, title: str, folder: Path | None = None, name: str = "convergence") -> None:
        self.title, self.folder, self.name = title, folder, name
        self.rows: list[dict[str, float]] = []
        if folder:
            prepare_output(folder)
        say(title)

    def add(self, **values: float) -> None:
        """Add a row. The first value is the mesh size, or the time, that the others go with."""
        # A complex Firedrake returns even norms as complex numbers.
        values = {key: value.real for key, value in values.items()}
        row: dict[str, float] = {}
        step = next(iter(values))
        for key, value in values.items():
            row[key] = value
            if key.endswith("_error"):
                row[key.removesuffix("error") + "rate"] = self._rate(values, step, key)
        widths = [max(len(key), 9) for key in row]
        if not self.rows:
            say("  ".join(map(str.rjust, row, widths)))
        say("  ".join(map(str.rjust, map(_format, row, row.values()), widths)))
        self.rows.append(row)
        if self.folder and is_first_rank():
            self._save(self.folder)

    def _rate(self, values: dict[str, float], step: str, key: str) -> float:
        if not self.rows or min(values[key], self.rows[-1][key]) <= 0:
            return nan
        return log(self.rows[-1][key] / values[key]) / log(self.rows[-1][step] / values[step])

    def _save(self, folder: Path) -> None:
        with (folder / f"{self.name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, self.rows[0])
            writer.writeheader()
            writer.writerows(self.rows)
        step, *keys = self.rows[0]
        figure, axes = new_figure(self.title)
        for key in [key for key in keys if key.endswith("_error")] or keys[-1:]:
            rate = self.rows[-1].get(key.removesuffix("error") + "rate", nan)
            label = key.replace("_", " ") + (f", last rate {rate:.2f}" if rate == rate else "")
            axes.plot(*([row[k] for row in self.rows] for k in (step, key)), "o-", label=label)
        axes.set(xlabel=step, xscale="log" if step == "h" else "linear")
        if all(min(line.get_ydata()) > 0 for line in axes.lines):
            axes.set_yscale("log")
        axes.legend()
        figure.savefig(folder / f"{self.name}.png")


def prepare_output(folder: Path) -> None:
    """Fail before the work, not after it, if the results cannot be written."""
    for module in ("matplotlib", "vtkmodules") if "firedrake" in sys.modules else ("matplotlib",):
        if find_spec(module) is None:
            raise InputError(f"--output needs {module}: pip install '.[examples]'")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot use {folder} as the output folder: {error.strerror}") from None


def new_figure(title: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, fontsize="medium", wrap=True)
    return figure, axes


def _format(key: str, value: float) -> str:
    if key.endswith("_rate"):
        return f"{value:.2f}" if value == value else "-"
    if key.endswith("_error"):
        return f"{value:.3e}"
    return str(value) if isinstance(value, int) else f"{value:.6g}"
