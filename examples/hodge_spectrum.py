"""The spectrum of the Hodge Laplacian for k-forms on the four-dimensional box [0, π]⁴.

With σ = δu, the mixed form of (dδ + δd) u = λ u on two neighbours in the de Rham complex is

    -(σ, τ) + (u, dτ) + (dσ, v) + (du, dv) = λ (u, v).

Its boundary conditions are natural. A mode is one component dx^I, with sin(n x) along the axes in I
and cos(n x) along the others, and its λ is the sum of the four n². Maxwell's modes are those with
σ = 0. The table has the largest relative error of the two lowest values with all their copies.
`natural_modes` misses none, so a spurious value would shift the list, and that error would stay.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product
from math import pi
from pathlib import Path

import numpy as np
from common import Parser, is_first_rank, levels, output, run
from firedrake import TestFunctions, TrialFunctions, dx
from matplotlib.figure import Figure

from finat_glue import (
    ConvergenceStudy,
    DeRhamComplex,
    DoubleFormField,
    UnitTesseractMesh,
    natural_modes,
)


def exact_spectrum(k: int) -> np.ndarray:
    """Return the two lowest values, k and k + 1, each as often as it has modes."""
    values = [
        sum(n * n for n in waves)
        for axes, waves in product(combinations(range(4), k), product(range(3), repeat=4))
        if all(waves[axis] for axis in axes)
    ]
    return np.sort([value for value in values if value <= k + 1])


def spectrum(boxes: int, degree: int, k: int, count: int) -> np.ndarray:
    mesh = UnitTesseractMesh(boxes, boxes, boxes, boxes)
    mesh.coordinates.dat.data[:] *= pi
    spaces = DeRhamComplex(mesh, degree).spaces
    W = spaces[k - 1] * spaces[k]
    sigma, u = map(DoubleFormField, TrialFunctions(W))
    tau, v = map(DoubleFormField, TestFunctions(W))
    d = DoubleFormField.derivative_left
    stiffness = -sigma.inner(tau) + u.inner(d(tau)) + d(sigma).inner(v) + d(u).inner(d(v))
    return natural_modes(stiffness * dx, u.inner(v) * dx, count)[0]


def save(spectra: dict[int, np.ndarray], exact: np.ndarray, folder: Path) -> None:
    if not is_first_rank():
        return
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    numbers = 1 + np.arange(len(exact))
    axes.hlines(exact, numbers - 0.5, numbers + 0.5, "black", label="exact")
    for boxes, values in spectra.items():
        axes.plot(numbers, values, "o", markersize=4, label=f"{24 * boxes**4} cells")
    axes.set(title="The Hodge Laplacian on a 4D box", xlabel="number", ylabel="eigenvalue")
    axes.set_xticks(numbers[::3])
    axes.legend()
    figure.savefig(folder / "hodge-spectrum.png")


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    parser = Parser(__doc__, degree=2, least_degree=1)
    parser.add_argument("--form", type=int, choices=(1, 2, 3), default=1, help="k (default: 1)")
    options = parser.parse_args(arguments)
    title = f"The Hodge Laplacian for {options.form}-forms in 4D, degree {options.degree}"
    study = ConvergenceStudy(title, readings=["first", "last"], **output(options))
    exact = exact_spectrum(options.form)
    spectra = {}
    for level in study.progress(levels(options, 2)):
        boxes = level + 1
        values = spectra[boxes] = spectrum(boxes, options.degree, options.form, len(exact))
        study.add(
            size=pi / boxes,
            first=values[0],
            last=values[-1],
            eigenvalue=abs(values / exact - 1).max(),
            save=partial(save, spectra, exact),
        )
    return study


if __name__ == "__main__":
    run(main)
