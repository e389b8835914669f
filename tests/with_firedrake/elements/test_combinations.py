"""Drawn combinations of space, wrapper, mesh and operation, against the field in plain DG tensors.

For a longer search, set the environment variable DRAWS.
"""

import os
from functools import cache
from itertools import count, islice

import firedrake as fd
import numpy as np
import pytest
from firedrake.utils import complex_mode
from sample_meshes import at_vertices, moved
from spaces import Space, spaces

from finat_glue import double_form_element


def parts(element):
    """Split an element by where its unknowns lie. Some have them all inside the cells."""
    V = fd.FunctionSpace(flat(element.cell.topological_dimension)[0], element)
    inside = V.finat_element.entity_dofs()[element.cell.topological_dimension][0]
    if 0 < len(inside) < V.finat_element.space_dimension():
        return element["facet"], element["interior"]
    return (element["interior" if inside else "facet"],)


WRAPPERS = {
    "plain": lambda e: e,
    "broken": fd.BrokenElement,
    "restricted": lambda e: parts(e)[0],
    "enriched": lambda e: fd.EnrichedElement(*parts(e)),
    "nodal": lambda e: fd.NodalEnrichedElement(*parts(e)),
    "broken nodal": lambda e: fd.BrokenElement(fd.NodalEnrichedElement(*parts(e))),
    "vector": lambda e: fd.VectorElement(e, dim=2),
    "mixed": lambda e: fd.FiniteElement("DG", e.cell, 0) * e,
}


@cache
def flat(dim):
    mesh = {1: fd.UnitIntervalMesh, 2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}[dim](*[4 - dim] * dim)
    return fd.MeshHierarchy(mesh, 1)


def mapped(dim, position, degree):
    # A topology can belong to only one hierarchy.
    levels = flat.__wrapped__(dim)
    cells = levels.coarse_to_fine_cells, levels.fine_to_coarse_cells
    return fd.HierarchyBase([moved(mesh, position, degree) for mesh in levels], *cells, 1, True)


@cache
def curved(dim):
    return mapped(dim, lambda x: [x[i] + x[i] * x[(i + 1) % dim] / 12 for i in range(dim)], 2)


@cache
def surface(dim):
    """Folded along facets, so that both levels are the same surface."""
    levels = mapped(dim, lambda x: [*x, abs(x[0] - 0.5)], 1)
    for mesh in levels:
        mesh.init_cell_orientations(fd.as_vector([0, 0, 1]))
    return levels


@cache
def periodic(dim):
    mesh = fd.PeriodicUnitIntervalMesh(3) if dim == 1 else fd.PeriodicUnitSquareMesh(3, 3, "x")
    return [mesh]


MESHES = {flat: (1, 2, 3), curved: (1, 2), surface: (2,), periodic: (1, 2)}


def plain_space(V, mesh=None):
    """On curved cells the fields are no polynomials, and a high degree comes close."""
    degree = V.ufl_element().embedded_superdegree
    degree += int(degree == 0) if V.mesh().is_piecewise_linear_simplex_domain() else 7
    element = fd.FiniteElement("DG", V.mesh().ufl_cell(), degree)
    element = fd.TensorElement(element, shape=V.value_shape) if V.value_shape else element
    return fd.FunctionSpace(mesh or V.mesh(), element)


def samples(expression, mesh):
    element = fd.FiniteElement("DG", mesh.ufl_cell(), 2)
    shape = expression.ufl_shape
    space = fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape) if shape else element)
    return fd.Function(space).interpolate(expression).dat.data_ro


def second_derivatives(f, plain, levels, _):
    return [samples(fd.grad(fd.grad(each)), levels[0]) for each in (f, plain)]


def integrals(f, plain, levels, _):
    q = fd.TestFunction(fd.FunctionSpace(levels[0], "DG", 0))
    slope = fd.grad
    forms = (
        fd.inner(fd.inner(u, u) + fd.inner(slope(u), slope(u)), q) * fd.dx(degree=4)
        + fd.inner(fd.inner(u("+"), u("-")), fd.avg(q)) * fd.dS(degree=4)
        + fd.inner(fd.inner(u, u), q) * fd.ds(degree=4)
        for u in (f, plain)
    )
    return [fd.assemble(form).dat.data_ro for form in forms]


def point_values(f, plain, levels, _):
    corners = at_vertices(levels[0].coordinates, levels[0]).real
    random = np.random.default_rng(0)
    cells = random.integers(len(corners), size=30)
    weights = random.dirichlet([4] * corners.shape[1], size=30)
    points = fd.PointEvaluator(levels[0], np.einsum("pv,pvx->px", weights, corners[cells]))
    return points.evaluate(f), points.evaluate(plain)


def projected(field, V):
    options = {"form_compiler_parameters": {"quadrature_degree": 6}}
    return fd.project(field, V, solver_parameters={"ksp_rtol": 1e-14}, **options)


def fitted(field, V):
    """Firedrake cannot interpolate into an enriched element, which holds the field anyway."""
    enriched = isinstance(V.ufl_element(), fd.EnrichedElement)
    return projected(field, V) if enriched else fd.Function(V).interpolate(field)


def projection(f, plain, levels, _):
    return projected(plain, f.function_space()).dat.data, f.dat.data


def boundary_data(f, plain, levels, _):
    result = fd.Function(f.function_space().collapse()).assign(f)
    fd.DirichletBC(result.function_space(), 0, "on_boundary").apply(result)
    fd.DirichletBC(result.function_space(), fd.Constant(1) * plain, "on_boundary").apply(result)
    return result.dat.data, f.dat.data


def checkpoint(f, plain, levels, folder):
    with fd.CheckpointFile(str(folder / "f.h5"), "w") as file:
        file.save_function(f, name="f")
    with fd.CheckpointFile(str(folder / "f.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(levels[0].name), "f")
    sizes = (samples(fd.inner(u, u), u.function_space().mesh()) for u in (loaded, plain))
    return [np.sort(each.real) for each in sizes]


def transfers(V):
    """Enriched elements need the manager."""
    return fd.TransferManager() if isinstance(V.ufl_element(), fd.EnrichedElement) else fd


def prolongation(f, plain, levels, _):
    """The wrappers' spaces need not be nested, so both fields end in the same fine space."""
    V = f.function_space().collapse()
    ours = fd.Function(V.reconstruct(mesh=levels[1]))
    fine = fd.Function(plain_space(V, levels[1]))
    transfers(V).prolong(fd.Function(V).assign(f), ours)
    return ours.dat.data, fitted(fd.prolong(plain, fine), ours.function_space()).dat.data


def injection(f, plain, levels, _):
    V = f.function_space().collapse()
    ours = fd.Function(V)
    fine = fd.prolong(plain, fd.Function(plain_space(V, levels[1])))
    transfers(V).inject(fitted(fine, V.reconstruct(mesh=levels[1])), ours)
    return ours.dat.data, f.dat.data


def submesh(f, plain, levels, _):
    mesh = levels[0]
    left = fd.conditional(fd.real(fd.SpatialCoordinate(mesh)[0]) < 0.6, 1, 0)
    marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(left)
    mesh.mark_entities(marked, 7)
    part = fd.Submesh(mesh, mesh.topological_dimension, 7)
    V = f.function_space().collapse()
    ours = fd.Function(V.reconstruct(mesh=part)).assign(fd.Function(V).assign(f))
    return samples(ours, part), samples(fd.Function(plain_space(V, part)).assign(plain), part)


OPERATIONS = (
    second_derivatives,
    integrals,
    point_values,
    projection,
    boundary_data,
    checkpoint,
    prolongation,
    injection,
    submesh,
)


def exists(operation, mesh, wrapper):
    """Whether Firedrake offers the operation on that mesh, for its own elements."""
    if operation in (prolongation, injection):
        # Its transfers of enriched elements go through polynomials, so need straight cells.
        if (mesh, wrapper) == (curved, "enriched"):
            return False
        return mesh is not periodic and (wrapper != "restricted" or operation is prolongation)
    return operation is not submesh or mesh is flat


def draws(random):
    """Take each operation, mesh and wrapper in turn, in a new order each time."""

    def shuffled(items):
        return (items[i] for _ in count() for i in random.permutation(len(items)))

    meshes = shuffled([*MESHES])
    wrappers = shuffled([*WRAPPERS])
    for operation in shuffled(OPERATIONS):
        pairs = zip(meshes, wrappers, strict=True)
        mesh, wrapper = next(pair for pair in pairs if exists(operation, *pair))
        choices = spaces(int(random.choice(MESHES[mesh])))
        space = choices[random.integers(len(choices))]
        degree = max(space.lowest_degree, int(random.integers(3 if space.dim < 3 else 2)))
        name = f"{operation.__name__}-{mesh.__name__}-{wrapper}-{space}-{degree}"
        yield pytest.param(operation, mesh, wrapper, space, degree, id=name)


DRAWS = [*islice(draws(np.random.default_rng(0)), int(os.environ.get("DRAWS", 12)))]


@pytest.mark.parametrize(("operation", "mesh", "wrapper", "space", "degree"), DRAWS)
def test_combination(operation, mesh, wrapper, space, degree, tmp_path):
    levels = mesh(space.dim)
    element = double_form_element(levels[0].ufl_cell(), degree, *space.pqm, rotate=space.rotate)
    f = fd.Function(fd.FunctionSpace(levels[0], WRAPPERS[wrapper](element))).subfunctions[-1]
    real, imaginary = np.random.default_rng(0).normal(size=(2, *f.dat.data.shape))
    f.dat.data[:] = real + 1j * imaginary if complex_mode else real
    plain = fd.Function(plain_space(f.function_space())).interpolate(f)
    ours, expected = operation(f, plain, levels, tmp_path)
    size = max(abs(expected).max(), abs(plain.dat.data_ro).max())
    assert abs(ours - expected).max() < (1e-5 if mesh is curved else 1e-9) * size


@pytest.mark.parametrize(
    ("operation", "mesh", "wrapper", "space"),
    [
        (injection, surface, "plain", Space(2, 2, 0, 0)),
        (checkpoint, curved, "enriched", Space(2, 1, 1, 0)),
    ],
    ids=["orientations of the children", "corrected projection"],
)
def test_combinations_that_need_a_patch_of_their_own(operation, mesh, wrapper, space, tmp_path):
    test_combination(operation, mesh, wrapper, space, 1, tmp_path)
