"""The stress in a steel ring from which a thin wedge was cut, and which was then glued again.

No load acts, so the stress is free of divergence and of traction. Its strain is compatible, and yet
no displacement's. In the plane such a stress does not depend on Poisson's ratio, and so it is
Young's modulus E times a harmonic field of the elasticity complex. A ring has three of those: the
faces of the cut can be turned by an angle α, or shifted in two directions.

For the wedge, Airy's function is B r² log r + A log r + C r² with B = α E / 8π, where A and C free
both rims. The table has the relative L2 error of the stress, and the stored energy over the
exact one. The rims are polygons, so degrees above 1 gain little.
"""

from collections.abc import Sequence
from functools import partial
from math import log, pi
from pathlib import Path

import numpy as np
from common import Parser, fields, is_first_rank, levels, output, relative_error, run
from firedrake import (
    Constant,
    Function,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    as_vector,
    assemble,
    conditional,
    dot,
    dx,
    inner,
    ln,
    outer,
    perp,
    real,
)
from matplotlib.figure import Figure
from ufl.core.expr import Expr

from fiat_doubleforms import Triangulation, kuhn_grid
from finat_glue import ConvergenceStudy, ElasticityComplex, SimplexMesh, derivative_form

#: In metres, pascals and radians.
INNER = 0.05
OUTER = 0.1
YOUNG = 210e9
WEDGE = 0.01

B = WEDGE * YOUNG / (8 * pi)
SPREAD = log(OUTER / INNER) / (OUTER**2 - INNER**2)
ENERGY = WEDGE * B * (OUTER**2 - INNER**2) * (1 - (2 * INNER * OUTER * SPREAD) ** 2) / 4


def ring(layers: int) -> MeshGeometry:
    grid = kuhn_grid(2, [layers, 12 * layers], lower=[INNER, 0], upper=[OUTER, 2 * pi])
    radii, angles = grid.points.T
    points = (radii * [np.cos(angles), np.sin(angles)]).T
    glued = np.arange(len(points)).reshape(layers + 1, -1)
    glued[:, -1] = glued[:, 0]
    return SimplexMesh(Triangulation(points, glued.ravel()[grid.cells]))


def exact_stress(mesh: MeshGeometry) -> Expr:
    x = SpatialCoordinate(mesh)
    squared = dot(x, x)
    rims = 2 * (INNER * OUTER) ** 2 * SPREAD / squared
    radial = B * (ln(squared / OUTER**2) + rims - 2 * INNER**2 * SPREAD)
    return radial * Identity(2) + 2 * B * (1 - rims) * outer(perp(x), perp(x)) / squared


def glued_stress(mesh: MeshGeometry, degree: int) -> Function:
    """Combine the three distortions so that the cut's faces are turned, and not shifted."""
    elasticity = ElasticityComplex(mesh, degree)
    distortions = elasticity.harmonic_fields(1)
    # Tested with 1, x and y on the inner rim, inc gives the angle and the shift that it encloses.
    U = elasticity.spaces[2]
    x = SpatialCoordinate(mesh)
    near_the_hole = conditional(real(dot(x, x)) < INNER * OUTER, 1, 0)
    affine = (dot(Constant(unit), as_vector([1, *x])) for unit in np.eye(3))
    rims = [Function(U).interpolate(near_the_hole * f) for f in affine]
    incs = [assemble(derivative_form(e, TestFunction(U), "both")) for e in distortions]
    misfits = [[assemble(inc(rim)) for inc in incs] for rim in rims]
    weights = YOUNG * np.linalg.solve(misfits, [WEDGE, 0, 0])
    stress = Function(elasticity.spaces[1], name="stress")
    return stress.assign(sum(w * e for w, e in zip(weights, distortions, strict=True)))


def save(stress: Function, folder: Path) -> None:
    """Save the field, and a picture of the hoop stress at the centres of the cells."""
    fields([stress])(folder)
    mesh = stress.function_space().mesh()
    x = SpatialCoordinate(mesh)
    hoops = [
        dot(perp(x), each * perp(x)) / dot(x, x) / 1e6 for each in (stress, exact_stress(mesh))
    ]
    centres = Function(VectorFunctionSpace(mesh, "DG", 0, dim=4))
    centres.interpolate(as_vector([*x, *hoops]))
    xs, ys, computed, exact = np.vstack(mesh.comm.allgather(centres.dat.data_ro.real)).T
    if not is_first_rank():
        return
    radii = np.hypot(xs, ys)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    plane, profile = figure.subplots(1, 2)
    limit = abs(exact).max()
    shades = plane.tripcolor(
        xs, ys, computed, shading="gouraud", cmap="RdBu_r", clim=(-limit, limit)
    )
    turn = np.linspace(0, 2 * pi, 200)
    plane.fill(radii.min() * np.cos(turn), radii.min() * np.sin(turn), "white")
    plane.set(title="Hoop stress, MPa", xlabel="x, m", ylabel="y, m", aspect="equal")
    figure.colorbar(shades)
    order = np.argsort(radii)
    profile.plot(radii[order], exact[order], "black", linewidth=1, label="exact")
    profile.plot(radii, computed, ".", label="computed")
    profile.set(xlabel="radius, m", ylabel="hoop stress, MPa")
    profile.legend()
    figure.savefig(folder / "volterra-ring.png")


def main(arguments: Sequence[str] | None = None) -> ConvergenceStudy:
    options = Parser(__doc__, degree=1).parse_args(arguments)
    title = f"A ring without a wedge of {WEDGE} radians, degree {options.degree}"
    study = ConvergenceStudy(title, readings=["energy_ratio"], **output(options))
    for level in study.progress(levels(options, 3)):
        layers = 2 << level
        mesh = ring(layers)
        stress = glued_stress(mesh, options.degree)
        study.add(
            size=(OUTER - INNER) / layers,
            stress=relative_error(exact_stress(mesh), stress, options.degree),
            energy_ratio=assemble(inner(stress, stress) * dx) / (2 * YOUNG * ENERGY),
            save=partial(save, stress),
        )
    return study


if __name__ == "__main__":
    run(main)
