"""What goes wrong for users of tensor-valued elements elsewhere, as cases to pass.

Each runs on a classical space and, where it can, on one whose pullback UFL lacks.
"""

from importlib import import_module
from itertools import permutations

import exact_forms
import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.mesh import CellOrientationsRuntimeError
from sample_meshes import (
    as_ufl,
    at_vertices,
    box,
    build,
    curved,
    distance,
    facet_traces,
    from_cells,
    moebius_strip,
    moved,
    polynomial,
    random_function,
    sphere,
    unstructured,
)
from spaces import Space

from finat_glue import DoubleFormSpace

REGGE = Space(2, 1, 1, 0)
LEFT = Space(2, 1, 1, 0, "left")
HHJ = Space(2, 1, 1, 0, "both")
REGGE_3D = Space(3, 1, 1, 0)
STRESS_3D = Space(3, 2, 1, 0)
DENSITY_SQUARED = Space(2, 2, 2, 0)
DENSITY_VECTOR = Space(2, 2, 1, 0, "right")
in_2d = pytest.mark.parametrize("space", [REGGE, LEFT], ids=str)
in_3d = pytest.mark.parametrize("space", [REGGE_3D, STRESS_3D], ids=str)


def ambient_field(V):
    x = fd.SpatialCoordinate(V.mesh())
    return [1 + x[0], x + fd.as_vector([1, 2, 3]), fd.outer(x, x) + fd.diag(x)][len(V.value_shape)]


@pytest.mark.parametrize("space", [REGGE, HHJ, Space(2, 1, 1, (0, 1), "left")], ids=str)
def test_point_values_on_a_sphere_are_the_tangential_part(space):
    mesh = sphere(orientation=1)
    x = fd.SpatialCoordinate(mesh)
    V = fd.FunctionSpace(mesh, fd.BrokenElement(build(space, mesh, 2).ufl_element()))
    f = fd.Function(build(space, mesh, 2) if space == REGGE else V).interpolate(fd.outer(x, x))
    corners = at_vertices(x, mesh)[7]
    point = [0.6, 0.3, 0.1] @ corners
    normal = np.cross(*(corners[1:] - corners[0]))
    tangential = point - normal * (point @ normal) / (normal @ normal)
    (value,) = fd.PointEvaluator(mesh, [point]).evaluate(f)
    assert np.allclose(value, np.outer(tangential, tangential), atol=1e-12)


@pytest.mark.parametrize("space", [REGGE, LEFT, DENSITY_VECTOR, STRESS_3D], ids=str)
def test_point_evaluation(space):
    mesh = unstructured(space.dim)
    form = exact_forms.full_form(space, 2)
    f = fd.Function(build(space, mesh, 2)).interpolate(as_ufl(form, mesh, space.rotate))
    points = np.random.default_rng(0).random((5, space.dim))
    exact = exact_forms.values(form, points, space.rotate)
    assert np.allclose(fd.PointEvaluator(mesh, points).evaluate(f), exact, atol=1e-10)
    assert np.allclose(f(tuple(points[0])), exact[0], atol=1e-10)


@pytest.mark.parametrize("space", [REGGE, Space(2, 1, 1, (0, 1), "left")], ids=str)
def test_symmetric_lagrange_field_survives_the_round_trip(space):
    mesh = unstructured(2)
    S = fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True)
    original = random_function(S)
    back = fd.Function(S).interpolate(fd.Function(build(space, mesh, 1)).interpolate(original))
    assert np.allclose(back.dat.data, original.dat.data, atol=1e-11)


@in_3d
def test_sheared_and_mirrored_tetrahedra(space):
    mesh = moved(unstructured(3), lambda x: [3 * x[1] - x[0], x[1] + 2 * x[2], x[2] / 5])
    jumps, boundary = facet_traces(space, random_function(build(space, mesh, 1)))
    assert abs(jumps).max() < 1e-9 * abs(boundary).max()


@in_3d
def test_two_tetrahedra_in_every_numbering(space):
    points = np.array([[0, 0, 0], [1, 0.1, 0], [0.2, 1, 0], [0.3, 0.2, 1], [0.1, 0.4, -0.8]])
    # Firedrake numbers vertices as it meets them in the cells. One mesh holds all the pairs.
    pairs = [
        [order, (0, 1, 2, 7 - apex)] for apex in (3, 4) for order in permutations((0, 1, 2, apex))
    ]
    vertices = points + 2 * np.array([*np.ndindex(3, 4, 4)])[:, None]
    cells = np.array(pairs) + 5 * np.arange(48)[:, None, None]
    mesh = from_cells(vertices.reshape(-1, 3), cells.reshape(-1, 4), reorder=False)
    V = build(space, mesh, 1, variant="integral(1)")
    jumps, _ = facet_traces(space, random_function(V))
    assert len(jumps) == 48
    assert abs(jumps).max() < 1e-10

    local = mesh.coordinates.copy(deepcopy=True)
    local.dat.data[:] = (local.dat.data + 0.9) % 2 - 0.9
    field = fd.as_tensor(exact_forms.proxy(exact_forms.full_form(space, 2), local))
    x, values = (at_vertices(f, mesh) for f in (local, fd.Function(V).interpolate(field)))
    assert len(np.unique(x.round(9).reshape(-1, 12), axis=0)) == 48
    heights = (x[:, :, 2].sum(axis=1, keepdims=True) * 100 + x[:, :, 0]).ravel()
    # The same vertex of the same cell in all pairs comes together.
    interpolants = values.reshape(-1, 9)[np.argsort(heights)].reshape(8, 48, 9)
    assert np.ptp(interpolants, axis=1).max() < 1e-11


@in_2d
def test_broken_and_restricted_elements(space):
    mesh = unstructured(2)
    element = build(space, mesh, 1).ufl_element()
    broken = fd.FunctionSpace(mesh, fd.BrokenElement(element))
    mass = fd.assemble(fd.inner(fd.TrialFunction(broken), fd.TestFunction(broken)) * fd.dx).M.values
    for dofs in broken.cell_node_map().values:
        assert np.linalg.eigvalsh(mass[np.ix_(dofs, dofs)]).min() > 0
        mass[np.ix_(dofs, dofs)] = 0
    assert not mass.any()

    interior, facet = (fd.FunctionSpace(mesh, element[part]) for part in ("interior", "facet"))
    bubble = random_function(interior)
    assert abs(at_vertices(bubble, mesh)).max() > 1
    assert all(abs(traces).max() < 1e-10 for traces in facet_traces(space, bubble))
    u = polynomial(space, mesh, 1)
    parts = [at_vertices(fd.Function(V).interpolate(u), mesh) for V in (interior, facet)]
    assert np.allclose(sum(parts), at_vertices(u, mesh), atol=1e-11)


@in_2d
def test_vector_valued_enriched_and_mixed_elements(space):
    mesh = unstructured(2)
    element = build(space, mesh, 1).ufl_element()
    pair = [polynomial(space, mesh, 1, seed) for seed in (0, 1)]
    V = fd.FunctionSpace(mesh, fd.VectorElement(element, dim=2))
    assert distance(fd.Function(V).interpolate(fd.as_tensor(pair)), fd.as_tensor(pair)) < 1e-11
    W = fd.FunctionSpace(mesh, element * element)
    flat = fd.as_vector([u[i] for u in pair for i in np.ndindex(2, 2)])
    assert distance(fd.Function(W).interpolate(flat), flat) < 1e-11
    lowest = build(space, mesh, 0).ufl_element()
    enriched = fd.FunctionSpace(mesh, lowest + element["interior"])
    constant = polynomial(space, mesh, 0)
    assert (
        distance(fd.project(constant, enriched, solver_parameters={"ksp_rtol": 1e-14}), constant)
        < 1e-10
    )


@in_2d
def test_interpolation_between_meshes(space):
    source = unstructured(2)
    target = box(2, 3)
    f = fd.Function(build(space, source, 2)).interpolate(polynomial(space, source, 2))
    moved_over = fd.Function(build(space, target, 2)).interpolate(f)
    assert distance(moved_over, polynomial(space, target, 2)) < 1e-10


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitSquareMesh(1, 1, quadrilateral=True),
        lambda: fd.UnitCubeMesh(1, 1, 1, hexahedral=True),
        lambda: fd.ExtrudedMesh(box(2), 1),
    ],
)
def test_other_cells_are_refused(make_mesh):
    mesh = make_mesh()
    with pytest.raises(ValueError, match="only on simplices"):
        DoubleFormSpace(mesh, 1, 1, 1, 0)
    with pytest.raises(ValueError, match=r"only on simplices|invalid for 'DoubleForm"):
        fd.FunctionSpace(mesh, "DoubleForm(1,1,0)", 1)


def test_interpolation_commutes_with_the_double_derivative():
    """Tested with continuous functions, d_L d_R cannot tell a form from its interpolant."""
    mesh = unstructured(2)
    form = exact_forms.full_form(REGGE, 4)
    exact = as_ufl(form, mesh, "left")
    V = build(LEFT, mesh, 1, variant="integral(3)")
    error = fd.Function(V).interpolate(exact) - exact
    turn = fd.as_matrix([[0, 1], [-1, 0]])
    moment = error * turn.T
    v = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 2))
    n = fd.FacetNormal(mesh)
    on_edges = fd.dot(moment * n, n) * fd.dot(fd.grad(v), n)
    in_cells = fd.inner(moment, fd.grad(fd.grad(v))) * fd.dx
    residual = fd.assemble(in_cells - 2 * fd.avg(on_edges) * fd.dS - on_edges * fd.ds)
    assert abs(residual.dat.data).max() < 1e-11
    assert abs(at_vertices(error, mesh)).max() > 1e-2


@pytest.mark.parametrize(("space", "degree"), [(REGGE_3D, 1), (LEFT, 2)], ids=str)
def test_symmetric_gradients_are_reproduced(space, degree):
    mesh = unstructured(space.dim)
    strain = fd.sym(fd.grad(random_function(fd.VectorFunctionSpace(mesh, "CG", degree + 1))))
    if space.rotate:
        strain = fd.as_matrix([[0, 1], [-1, 0]]) * strain
    assert distance(fd.Function(build(space, mesh, degree)).interpolate(strain), strain) < 1e-9


@in_2d
@pytest.mark.parametrize("mixed", [False, True])
def test_boundary_data_of_every_kind(space, mixed):
    mesh = unstructured(2)
    V = build(space, mesh, 1)
    W = fd.FunctionSpace(mesh, "CG", 1) * V if mixed else V
    constant = exact_forms.values(exact_forms.full_form(space, 0), np.zeros((1, 2)), space.rotate)[
        0
    ]
    linear = polynomial(space, mesh, 1)
    for data, expected in ((0, 0 * constant), (fd.Constant(constant), constant), (linear, linear)):
        w = fd.Function(W)
        w.dat += 1
        fd.DirichletBC(W.sub(1) if mixed else V, data, "on_boundary").apply(w)
        if isinstance(expected, np.ndarray):
            expected = fd.Constant(expected)
        error = fd.Function(V).interpolate(w.subfunctions[-1] - expected)
        assert abs(facet_traces(space, error)[1]).max() < 1e-11
        assert abs(error.dat.data).max() > 0.5


@pytest.mark.parametrize(
    ("space", "degree"),
    [
        (REGGE, 0),
        (LEFT, 1),
        (DENSITY_SQUARED, 0),
        (DENSITY_VECTOR, 1),
        (STRESS_3D, 0),
        (Space(3, 3, 1, 0), 1),
    ],
    ids=str,
)
def test_vtk_output_reads_back(space, degree, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    mesh = box(space.dim)
    form = exact_forms.full_form(space, degree)
    f = fd.Function(build(space, mesh, degree), name="f").interpolate(
        as_ufl(form, mesh, space.rotate)
    )
    fd.VTKFile(str(tmp_path / "f.pvd")).write(f)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, : space.dim]
    exact = exact_forms.values(form, points, space.rotate)
    padded = np.pad(exact, [(0, 0)] + [(0, 3 - space.dim)] * (exact.ndim - 1))
    stored = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("f"))
    assert np.allclose(stored.reshape(padded.shape), padded, atol=1e-11)


@pytest.mark.parametrize("space", [REGGE, LEFT], ids=str)
def test_tilted_triangle_has_tangential_values(space):
    points = np.array([[0, 0, 0], [1, 0, 0.5], [0.2, 1, 0.7]])
    mesh = from_cells(points, [[0, 1, 2]])
    normal = np.cross(points[1], points[2])
    mesh.init_cell_orientations(fd.as_vector(normal))
    values = at_vertices(random_function(build(space, mesh, 1)), mesh)
    assert values.shape == (1, 3, 3, 3)
    assert abs(values).max() > 0.1
    assert np.allclose(values @ normal, 0)
    assert np.allclose(normal @ values, 0)


@pytest.mark.parametrize("space", [REGGE, HHJ, DENSITY_SQUARED, DENSITY_VECTOR], ids=str)
def test_even_forms_need_no_orientation(space):
    def numbers(mesh):
        V = build(space, mesh, 1)
        f = fd.Function(V).interpolate(ambient_field(V))
        v = fd.TestFunction(V)
        energy = fd.assemble((fd.inner(f, v) + fd.inner(fd.grad(f), fd.grad(v))) * fd.dx)
        return [*at_vertices(f, mesh).ravel(), *energy.dat.data]

    unoriented = numbers(sphere())
    assert np.allclose(numbers(sphere(orientation=1)), unoriented)
    assert np.allclose(numbers(sphere(orientation=-1)), unoriented)


@pytest.mark.parametrize("space", [Space(2, 1, 1, 0, "right"), LEFT, Space(2, 2, 1, 0)], ids=str)
def test_odd_forms_say_that_they_need_an_orientation(space):
    V = build(space, sphere(), 1)
    with pytest.raises(CellOrientationsRuntimeError, match="init_cell_orientations"):
        fd.Function(V).interpolate(ambient_field(V))


@pytest.mark.parametrize("space", [REGGE, HHJ, DENSITY_VECTOR], ids=str)
def test_moebius_strip(space):
    mesh = moebius_strip()
    V = build(space, mesh, 1)
    n = fd.FacetNormal(mesh)
    f = random_function(V)
    again = fd.Function(V).interpolate(f)
    assert np.allclose(again.dat.data, f.dat.data)
    if space == DENSITY_VECTOR:
        assert distance(f, 0 * f) > 1
        return
    normal = fd.dot(f * n, n)
    continuous = normal if space == HHJ else fd.tr(f) - normal
    assert fd.assemble(fd.jump(continuous) ** 2 * fd.dS) < 1e-20 * fd.assemble(
        continuous**2 * fd.ds
    )


def pairing(cofunction, function):
    return np.vdot(cofunction.dat.data_ro, function.dat.data_ro)


def test_multigrid_transfer_on_flat_meshes():
    """All on one hierarchy, because its cache must tell apart spaces with one layout."""
    coarse, fine = fd.MeshHierarchy(box(2), 1)
    for space in (REGGE, LEFT, DENSITY_SQUARED, Space(2, 2, 0, 0)):
        Vc = build(space, coarse, 1)
        Vf = build(space, fine, 1)
        u = random_function(Vc)
        prolonged = fd.Function(Vf)
        injected = fd.Function(Vc)
        fd.prolong(u, prolonged)
        points = np.random.default_rng(0).random((9, 2))
        values = [
            fd.PointEvaluator(m, points).evaluate(f) for m, f in ((coarse, u), (fine, prolonged))
        ]
        assert np.allclose(*values, atol=1e-10)
        fd.inject(prolonged, injected)
        assert np.allclose(injected.dat.data, u.dat.data, atol=1e-10)
        residual = random_function(Vf.dual(), 1)
        restricted = fd.Cofunction(Vc.dual())
        fd.restrict(residual, restricted)
        assert pairing(restricted, u) == pytest.approx(pairing(residual, prolonged), rel=1e-11)


@in_2d
def test_multigrid_transfer_at_degree_zero_on_a_curved_mesh(space):
    flat = fd.MeshHierarchy(box(2, 1), 1)
    bent = [moved(mesh, lambda x: [x[0] + x[0] * x[1] / 3, x[1]], degree=2) for mesh in flat]
    meshes = fd.HierarchyBase(bent, flat.coarse_to_fine_cells, flat.fine_to_coarse_cells, 1, True)
    Vc, Vf = (build(space, mesh, 0) for mesh in meshes)
    u = random_function(Vc)
    prolonged = fd.Function(Vf)
    fd.prolong(u, prolonged)
    coarse, fine = (fd.assemble(fd.inner(f, f) * fd.dx(degree=14)) for f in (u, prolonged))
    assert fine == pytest.approx(coarse, rel=1e-10)
    residual = random_function(Vf.dual(), 1)
    restricted = fd.Cofunction(Vc.dual())
    fd.restrict(residual, restricted)
    assert pairing(restricted, u) == pytest.approx(pairing(residual, prolonged), rel=1e-11)


@pytest.mark.parametrize("space", [REGGE, DENSITY_VECTOR], ids=str)
def test_multigrid_transfer_on_a_sphere(space):
    coarse, fine = fd.MeshHierarchy(sphere(), 1)
    fine.coordinates.dat.data[:] /= np.linalg.norm(fine.coordinates.dat.data, axis=1)[:, None]
    Vc = build(space, coarse, 1)
    Vf = build(space, fine, 1)
    transfer = fd.TransferManager()
    u = fd.project(ambient_field(Vc), Vc)
    prolonged = fd.Function(Vf)
    transfer.prolong(u, prolonged)
    direct = fd.project(ambient_field(Vf), Vf)
    assert distance(prolonged, direct) < 0.3 * distance(direct, 0 * direct)
    residual = random_function(Vf.dual())
    restricted = fd.Cofunction(Vc.dual())
    transfer.restrict(residual, restricted)
    assert pairing(restricted, u) == pytest.approx(pairing(residual, prolonged), rel=1e-10)


def test_second_derivative_on_a_mixed_space():
    mesh = box(2)
    V = build(LEFT, mesh, 0)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(V * Q)
    fields = random_function(V), random_function(Q)
    for part, field in zip(w.subfunctions, fields, strict=True):
        part.assign(field)

    def energy(s, u):
        return (fd.inner(s, s) * (1 + u**2) + fd.dot(s * fd.grad(u), fd.grad(u))) * fd.dx

    whole = fd.assemble(fd.derivative(fd.derivative(energy(*fd.split(w)), w), w))
    for i, j in np.ndindex(2, 2):
        block = fd.derivative(fd.derivative(energy(*fields), fields[i]), fields[j])
        assert np.allclose(whole.M[i, j].values, fd.assemble(block).M.values, atol=1e-10)


def test_static_condensation_equals_the_conforming_solve():
    """Multipliers on the edges make the broken field's projection continuous."""
    mesh = box(2, 3)
    n = fd.FacetNormal(mesh)
    S = build(LEFT, mesh, 1)
    data = random_function(fd.TensorFunctionSpace(mesh, "DG", 1))
    multipliers = fd.FunctionSpace(mesh, fd.FiniteElement("BDM", "triangle", 1)["facet"])

    def coupling(moment, slope):
        return fd.avg(fd.dot(moment * fd.perp(n), n) * fd.dot(slope, n)) * fd.dS

    Z = fd.FunctionSpace(mesh, fd.BrokenElement(S.ufl_element())) * multipliers
    (s, slope), (t, test_slope) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    a = fd.inner(s, t) * fd.dx + coupling(t, slope) + coupling(s, test_slope)
    hybrid = fd.Function(Z)
    parameters = {
        "mat_type": "matfree",
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": "firedrake.SCPC",
        "pc_sc_eliminate_fields": "0",
        "condensed_field": {"ksp_type": "preonly", "pc_type": "lu"},
    }
    bc = fd.DirichletBC(Z.sub(1), 0, "on_boundary")
    fd.solve(a == fd.inner(data, t) * fd.dx, hybrid, bcs=bc, solver_parameters=parameters)
    moment = fd.project(data, S, solver_parameters={"ksp_rtol": 1e-14})
    assert distance(hybrid.subfunctions[0], moment) < 1e-10 * distance(moment, 0 * moment)


def test_adjoint_through_interpolation_and_a_solve():
    import_module("firedrake.adjoint")
    mesh = box(2)
    V = build(LEFT, mesh, 1)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    control = random_function(Q)
    direction = random_function(Q, 1)
    shape = polynomial(LEFT, mesh, 1)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            data = fd.Function(V).interpolate(fd.sin(control) * shape)
            u = fd.Function(V)
            v = fd.TestFunction(V)
            fd.solve(fd.inner((2 + control**2) * u - data, v) * fd.dx == 0, u)
            functional = fd.assemble(fd.inner(u, u) * fd.dx)
            reduced = pyadjoint.ReducedFunctional(functional, pyadjoint.Control(control))
        finally:
            pyadjoint.pause_annotation()
        assert pyadjoint.taylor_test(reduced, control, direction) == pytest.approx(2, abs=0.05)


def test_interpolation_at_degree_six():
    mesh = box(3, 1)
    space = STRESS_3D
    u = polynomial(space, mesh, 0) * fd.SpatialCoordinate(mesh)[0] ** 6
    f = fd.Function(build(space, mesh, 6)).interpolate(u)
    assert np.allclose(at_vertices(f, mesh), at_vertices(u, mesh), atol=1e-9)


@pytest.mark.parametrize(
    ("space", "wrapper"),
    [
        (LEFT, "plain"),
        (DENSITY_SQUARED, "plain"),
        (REGGE, "broken"),
        (DENSITY_SQUARED, "vector"),
        (LEFT, "mixed"),
    ],
    ids=str,
)
def test_gradient_at_degree_zero_on_a_curved_mesh(space, wrapper):
    mesh = moved(box(2), lambda x: [x[0] + x[0] * x[1] / 3, x[1] + x[0] ** 2 / 4], degree=2)
    element = build(space, mesh, 0).ufl_element()
    wrapped = {
        "plain": element,
        "broken": fd.BrokenElement(element),
        "vector": fd.VectorElement(element, dim=1),
        "mixed": element * element,
    }[wrapper]
    f = fd.Function(fd.FunctionSpace(mesh, wrapped))
    f.dat += 1
    entry = f[(0,) * len(f.ufl_shape)] if f.ufl_shape else f
    # By the divergence theorem in each cell.
    flux = entry * fd.FacetNormal(mesh)[1]
    expected = fd.assemble(2 * fd.avg(flux) * fd.dS(degree=16) + flux * fd.ds(degree=16))
    assert abs(expected) > 1e-2
    assert fd.assemble(fd.grad(entry)[1] * fd.dx(degree=16)) == pytest.approx(expected, rel=1e-10)


def test_second_derivatives_on_a_curved_mesh():
    """The classical space has this among the checks of the hooks."""
    mesh = curved(2)
    slope = random_function(build(LEFT, mesh, 1))[0, 0].dx(1)
    flux = slope * fd.FacetNormal(mesh)[1]
    expected = fd.assemble(2 * fd.avg(flux) * fd.dS(degree=16) + flux * fd.ds(degree=16))
    assert fd.assemble(slope.dx(1) * fd.dx(degree=16)) == pytest.approx(expected, rel=1e-10)
    Q = fd.FunctionSpace(mesh, "Quadrature", 16)
    interpolated = fd.Function(Q).interpolate(slope.dx(1))
    assert fd.assemble(interpolated * fd.dx(degree=16)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("space", [REGGE, LEFT, STRESS_3D], ids=str)
def test_curved_meshes_keep_the_trace_continuous(space):
    mesh = curved(space.dim)
    f = random_function(build(space, mesh, 2))
    n = fd.FacetNormal(mesh)
    P = fd.Identity(space.dim) - fd.outer(n, n)
    continuous = (P if space == REGGE else fd.outer(n, n)) * f * P
    jump = continuous("+") - continuous("-")
    size = fd.assemble(fd.inner(continuous, continuous) * fd.ds(degree=4))
    assert fd.assemble(fd.inner(jump, jump) * fd.dS(degree=4)) < 1e-22 * size


def test_the_value_at_a_point_of_an_oriented_surface():
    mesh = sphere(0, orientation=1)
    f = fd.Function(fd.FunctionSpace(mesh, "DoubleForm(2,0,0)", 0)).assign(3)
    centre = tuple(mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values[0]].mean(0))
    assert f(centre) == pytest.approx(3)
