"""derivative_form, beside the forms that it replaces."""

from functools import partial

import firedrake as fd
from common import perturbed_grid
from firedrake_jobs import coupling, reassembly
from jobs import best_seconds, seconds

from fiat_doubleforms import kuhn_grid, summands
from finat_glue import DoubleFormSpace, SimplexMesh, derivative_form


def assembly(method: str, kind: str, dim: int, boxes: int) -> list[float]:
    """Return our time and that by hand, for TDNNS of degree 2 or HHJ with moments of degree 1."""
    mesh = perturbed_grid(dim, boxes)
    is_plate = method == "HHJ"
    rotate = "both" if dim == 2 else None
    side = "both" if is_plate else "right"
    stresses = DoubleFormSpace(mesh, 2 - is_plate, dim - 1, dim - 1, 0, rotate=rotate)
    W = stresses * DoubleFormSpace(mesh, 2, 1 - is_plate, 0, 0)
    n = fd.FacetNormal(mesh)
    (sigma, u), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    mass = fd.inner(sigma, tau) * fd.dx
    vector = fd.grad if is_plate else lambda same: same
    forms = (
        mass - derivative_form(u, tau, side) - derivative_form(v, sigma, side),
        mass + coupling(tau, vector(u), n) + coupling(sigma, vector(v), n),
    )
    if kind == "matrix":
        return best_seconds(*map(reassembly, forms))
    operators = [fd.assemble(a, mat_type="matfree").petscmat for a in forms]
    return best_seconds(*(partial(A.mult, *A.createVecs()) for A in operators))


def first_use(dim: int, degree: int, p: int, q: int, side: str) -> float:
    """Return the time to the first matrix of a pair of spaces with all their summands."""
    mesh = SimplexMesh(kuhn_grid(dim, 1))
    # The compiler's own start-up is no part of a form's cost.
    fd.assemble(1 * fd.dx(mesh))
    V, W = (
        DoubleFormSpace(mesh, degree, *each, tuple(summands(dim, *each)))
        for each in ((p, q), (dim - 1 - p, dim - q - (side == "both")))
    )
    trial, test = fd.TrialFunction(V), fd.TestFunction(W)
    return seconds(lambda: fd.assemble(derivative_form(trial, test, side)))
