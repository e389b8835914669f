"""For each patch, a check that fails without it.

It imports finat_glue only when it is called, so that a test can change a library first.
"""

import inspect
import operator
import tempfile
from contextlib import suppress
from pkgutil import resolve_name

import faults_4d
import faults_on_the_tape
import faults_solvers
import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake import pyplot
from firedrake.mg import kernels
from firedrake.preconditioners import hiptmair
from matplotlib.figure import Figure
from reference import DATA

CHECKS = faults_4d.CHECKS | faults_on_the_tape.CHECKS | faults_solvers.CHECKS


def needs(*targets):
    def register(check):
        CHECKS.update(dict.fromkeys(targets, check))
        return check

    return register


def bent(mesh):
    x = fd.SpatialCoordinate(mesh)
    position = fd.as_vector([x[0] + x[0] * x[1] / 3, x[1] + x[0] ** 2 / 4])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(position))


def field(mesh, family="DoubleForm(1,1,0)", degree=0, variant=None):
    f = fd.Function(fd.FunctionSpace(mesh, family, degree, variant=variant), name="f")
    f.dat.data[:] = np.random.default_rng(0).normal(size=f.dat.data.shape)
    return f


def assert_is_the_derivative(slope, scalar, mesh):
    """By the divergence theorem in each cell."""
    flux = scalar * fd.FacetNormal(mesh)[1]
    expected = fd.assemble(2 * fd.avg(flux) * fd.dS(degree=24) + flux * fd.ds(degree=24))
    assert fd.assemble(slope * fd.dx(mesh, degree=24)) == pytest.approx(expected, rel=1e-10)


@needs("finat.ufl:FiniteElementBase.is_cellwise_constant")
def gradient_at_degree_zero():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    f = field(mesh)
    assert_is_the_derivative(fd.grad(f)[0, 0, 1], f[0, 0], mesh)
    # By this the calculus tells that a gradient is safe.
    assert not f.ufl_element().is_cellwise_constant()


@needs("ufl.algorithms.compute_form_data:remove_component_tensors")
def second_derivative():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    slope = field(mesh, degree=1)[0, 0].dx(1)
    assert_is_the_derivative(slope.dx(1), slope, mesh)
    # As in four dimensions, where the sums are too long for TSFC to unroll them.
    in_loops = fd.dx(mesh, degree=24, metadata={"unroll_indexsum": 0})
    assert fd.assemble(slope.dx(1) * in_loops - slope.dx(1) * fd.dx(degree=23)) == pytest.approx(
        0, abs=1e-9
    )
    second = fd.Function(fd.FunctionSpace(mesh, "Quadrature", 24)).interpolate(slope.dx(1))
    assert_is_the_derivative(second, slope, mesh)


@needs(
    "firedrake.functionspaceimpl:WithGeometryBase.__init__",
    "ufl.coefficient:BaseCoefficient.is_cellwise_constant",
)
def gradient_of_firedrakes_own_element_beside_ours():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    field(mesh)
    f = field(mesh, "Regge")
    assert_is_the_derivative(fd.grad(f)[0, 0, 1], f[0, 0], mesh)


@needs("firedrake:MeshGeometry._ufl_signature_data_")
def kernel_from_before_the_mesh_had_a_space_of_ours():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    slope = field(mesh, "Regge", 1)[0, 0].dx(1)
    fd.assemble(slope.dx(1) * fd.dx(mesh, degree=24))
    field(mesh)
    assert_is_the_derivative(slope.dx(1), slope, mesh)


@needs("firedrake.interpolation:compile_expression")
def constant_on_straight_and_then_on_curved_cells():
    for mesh in (fd.UnitSquareMesh(1, 1), bent(fd.UnitSquareMesh(1, 1))):
        error = field(mesh, degree=2).interpolate(fd.Identity(2)) - fd.Identity(2)
        assert abs(fd.assemble(fd.inner(error, error) * fd.dx(degree=2))) < 1e-24


@needs("tsfc.fem:Translator.cell_avg")
def interpolant_in_a_form():
    from finat_glue import cell_interpolant

    mesh = fd.UnitSquareMesh(1, 1)
    value = fd.SpatialCoordinate(mesh)[0] ** 2
    V = fd.FunctionSpace(mesh, "DoubleForm(0,0,0)", 1)
    assert fd.assemble(cell_interpolant(value, V) * fd.dx) == pytest.approx(1 / 2)


def with_an_index_used_twice(mesh):
    """Return a scalar in index notation, and in matrix notation."""
    slope = fd.grad(field(mesh))
    x = fd.SpatialCoordinate(mesh)
    i, j = fd.indices(2)
    indexed = fd.Identity(2)[i, j] * (slope[0, j, i] * x[i]) * x[i]
    vector = fd.as_vector(fd.Identity(2)[i, j] * (slope[0, j, i] * x[i]), i)
    return indexed + fd.dot(vector, x), 2 * fd.dot(x, slope[0, :, :] * x)


@needs("ufl.algorithms.compute_form_data:cancel_jacobian_products")
def index_notation():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    indexed, plain = with_an_index_used_twice(mesh)
    assert fd.assemble((indexed - plain) ** 2 * fd.dx(degree=2)) < 1e-24
    difference = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(indexed - plain)
    assert abs(difference.dat.data).max() < 1e-12


@needs("finat.ufl:FiniteElementBase.pullback")
def moments_on_a_surface_without_orientation():
    mesh = fd.UnitIcosahedralSphereMesh(0)
    f = field(mesh, "DoubleForm(1,1,0,both)").interpolate(fd.Identity(3))
    assert fd.norm(f) ** 2 == pytest.approx(2 * fd.assemble(1 * fd.dx(mesh)))


@needs("tsfc.ufl_utils:apply_mapping")
def interpolation():
    f = field(fd.UnitSquareMesh(2, 2), "DoubleForm(2,2,0)").interpolate(fd.Constant(3))
    assert fd.assemble(f * fd.dx) == pytest.approx(3)
    V = fd.TensorFunctionSpace(fd.UnitSquareMesh(2, 2), "DoubleForm(2,2,0)", 0, symmetry=True)
    f = fd.Function(V).interpolate(fd.Identity(2))
    assert fd.assemble(fd.tr(f) * fd.dx) == pytest.approx(2)


@needs("gem.optimise:_select_expression")
def facet_integral():
    f = field(fd.UnitSquareMesh(1, 1), degree=1).interpolate(fd.Identity(2))
    assert fd.assemble(fd.tr(f) * fd.ds) == pytest.approx(8)


def assert_prolongs(meshes, family, degree=0):
    coarse, fine = (field(mesh, family, degree) for mesh in meshes)
    fd.prolong(coarse, fine)
    sizes = [fd.assemble(fd.inner(f, f) * fd.dx(degree=14)) for f in (coarse, fine)]
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-9)


@needs("firedrake.mg.kernels:_make_element_key")
def transfer_of_two_spaces_with_one_layout():
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    for family in ("DoubleForm(2,0,0)", "DoubleForm(2,2,0)"):
        assert_prolongs(meshes, family)


@needs("firedrake.functionspaceimpl:WithGeometryBase.quadrature_space")
def transfer_of_a_broken_field():
    element = fd.BrokenElement(fd.FiniteElement("DoubleForm(1,1,0)", "triangle", 0))
    assert_prolongs(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1), element, None)


@needs("firedrake.mg.utils:_cache_key")
def transfer_after_one_of_dg():
    meshes = fd.MeshHierarchy(fd.UnitIntervalMesh(3), 1)
    # This variant has as many samples as DG has unknowns.
    for family, variant in (("DG", None), ("DoubleForm(1,1,0)", "integral(0)")):
        coarse, fine = (field(mesh, family, 1, variant) for mesh in meshes)
        x, y = map(fd.SpatialCoordinate, meshes)
        x, y = (fd.outer(each, fd.as_vector([1])) if fine.ufl_shape else each[0] for each in (x, y))
        assert fd.norm(fd.prolong(coarse.interpolate(x), fine) - y) < 1e-13


@needs("firedrake.mg.kernels:_make_kernel_args")
def transfer_at_degree_zero_on_curved_cells():
    flat = fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 1)
    cells = flat.coarse_to_fine_cells, flat.fine_to_coarse_cells
    assert_prolongs(fd.HierarchyBase(list(map(bent, flat)), *cells, 1, True), "DoubleForm(1,1,0)")


@needs("firedrake:CheckpointFile._project_function_for_checkpointing")
def checkpoint_on_curved_cells():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    f = field(mesh)
    with tempfile.TemporaryDirectory() as folder:
        with fd.CheckpointFile(f"{folder}/f.h5", "w") as file:
            file.save_function(f)
        with fd.CheckpointFile(f"{folder}/f.h5", "r") as file:
            loaded = file.load_function(file.load_mesh(mesh.name), "f")
    sizes = [fd.assemble(fd.inner(u, u) * fd.dx(degree=14)) for u in (f, loaded)]
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-11)


def assert_is_one_on_the_boundary(bc):
    f = fd.Function(bc.function_space())
    bc.apply(f)
    assert fd.assemble((f - 1) ** 2 * fd.ds) < 1e-24


@needs("firedrake:DirichletBC.function_arg")
def a_number_as_boundary_data():
    V = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "DoubleForm(0,0,0)", 3)
    first, second, third = (fd.DirichletBC(V, value, "on_boundary") for value in (1.0, 0, 0))
    second.set_value(1)
    third.function_arg = 1.0
    for bc in (first, second, third):
        assert_is_one_on_the_boundary(bc)
    with suppress(ValueError):
        fd.DirichletBC(fd.FunctionSpace(V.mesh(), "DoubleForm(1,1,0)", 0), 1, "on_boundary")
        raise AssertionError("A number was taken for a matrix.")


def density(value):
    return field(fd.UnitSquareMesh(2, 2), "DoubleForm(2,2,0)").interpolate(fd.Constant(value))


@needs("firedrake:Function.assign")
def assigned_number():
    assert fd.assemble(density(1).assign(3) * fd.dx) == pytest.approx(3)


@needs("firedrake:Function.__iadd__")
def added_number():
    assert fd.assemble(operator.iadd(density(1), 3) * fd.dx) == pytest.approx(4)


@needs("firedrake:Function.__isub__")
def subtracted_number():
    assert fd.assemble(operator.isub(density(1), 3) * fd.dx) == pytest.approx(-2)


@needs("firedrake.functionspaceimpl:FunctionSpace.make_dat")
def unknowns_from_a_column():
    f = density(3)
    columns = np.outer(f.dat.data_ro, [1, 0])
    copy = fd.Function(f.function_space(), val=columns[:, 0])
    assert fd.assemble(copy * fd.dx) == pytest.approx(3)


@needs("firedrake.constant:_create_dat")
def constant_from_a_transposed_array():
    transposed = fd.Constant(np.array([[0.0, 1], [2, 3]]).T)
    assert fd.assemble(density(1).interpolate(transposed[0, 1]) * fd.dx) == pytest.approx(2)


@needs("firedrake:NonlinearVariationalSolver.solve")
def bounds_on_moments():
    f = density(1)
    residual = fd.inner(f, fd.TestFunction(f.function_space())) * fd.dx
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, f), solver_parameters={"snes_type": "vinewtonrsls"}
    )
    try:
        solver.solve(bounds=(fd.Function(f), fd.Function(f).assign(2)))
    except ValueError as error:
        assert "are moments" in str(error)
    else:
        raise AssertionError("The bounds were accepted.")


@needs("firedrake.solving_utils:_SNESContext.set_nullspace")
def neumann_problem():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DoubleForm(0,0,0)", 4)
    u = fd.Function(V)
    v = fd.TestFunction(V)
    (x,) = fd.SpatialCoordinate(V.mesh())
    constants = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    fd.solve(
        fd.inner(u.dx(0), v.dx(0)) * fd.dx + fd.inner(1 - 3 * x**2, v) * fd.dx == 0,
        u,
        nullspace=constants,
        transpose_nullspace=constants,
        solver_parameters={"snes_type": "ksponly", "ksp_type": "gmres", "pc_type": "jacobi"},
    )
    assert fd.norm(u.dx(0) - x * (1 - x**2)) < 1e-6


@needs("firedrake:VectorSpaceBasis.orthogonalize")
def removed_constant():
    f = field(fd.UnitIntervalMesh(2), "DoubleForm(0,0,0)", 3).interpolate(fd.Constant(2))
    fd.VectorSpaceBasis(constant=True, comm=f.comm).orthogonalize(f)
    assert abs(f.dat.data_ro).max() < 1e-13


@needs("firedrake:VertexBasedLimiter.apply_limiter")
def limited_slope():
    broken = fd.BrokenElement(fd.FiniteElement("DoubleForm(2,0,0)", "triangle", 1))
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    spaces = fd.FunctionSpace(mesh, broken), fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    expected = fd.Function(spaces[1]).interpolate(fd.sin(9 * x * y))
    f = fd.Function(spaces[0]).interpolate(expected)
    for each in (f, expected):
        fd.VertexBasedLimiter(each.function_space()).apply(each)
    assert fd.norm(f - expected) < 1e-12


@needs("firedrake.pyplot.mpl:_bezier_calculate_points")
def plot_on_an_interval():
    f = field(fd.UnitIntervalMesh(2), "DoubleForm(0,0,0)", 3).interpolate(fd.Constant(3))
    (curve,) = pyplot.plot(f, axes=Figure().subplots())
    assert np.allclose(curve.get_paths()[0].vertices[:, 1], 3)


@needs("firedrake.mg.kernels:inject_kernel")
def injection_of_interior_unknowns():
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    # Its one moment has one point, which Firedrake takes for a point value.
    kind = "DoubleForm(2,2,0)", 0, "integral(0)"
    coarse, fine, back = (field(meshes[level], *kind) for level in (0, 1, 0))
    fd.inject(fd.prolong(coarse, fine), back.zero())
    assert np.allclose(back.dat.data, coarse.dat.data)


@needs("finat.ufl:FiniteElement.reconstruct")
def space_on_the_boundary():
    mesh = fd.UnitCubeMesh(1, 1, 1)
    side = fd.Submesh(mesh, 2, 1)
    V = fd.FunctionSpace(mesh, "DoubleForm(1,1,0)", 1).reconstruct(mesh=side)
    assert fd.FunctionSpace(side, "DoubleForm(1,1,0)", 1) == V


@needs("firedrake.supermeshing:assemble_mixed_mass_matrix")
def projection_between_meshes():
    source, target = (field(fd.UnitSquareMesh(n, n), "DoubleForm(0,0,0)", 2) for n in (1, 2))
    x, y = (fd.SpatialCoordinate(f.function_space().mesh()) for f in (source, target))
    target.project(source.interpolate(x[0] * x[1]), solver_parameters={"ksp_rtol": 1e-13})
    assert fd.assemble((target - y[0] * y[1]) ** 2 * fd.dx) < 1e-22


@needs("firedrake.pyplot.mpl:FunctionPlotter.__call__")
def plot():
    f = field(fd.UnitSquareMesh(2, 2), "DoubleForm(2,2,0)").interpolate(fd.Constant(3))
    assert np.allclose(pyplot.FunctionPlotter(f.function_space().mesh(), 1)(f), 3)


@needs("firedrake.interpolation:_build_interpolation_callables")
def values_at_points_of_a_sphere():
    mesh = fd.UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    f = field(mesh, "DoubleForm(2,0,0)")
    f.dat.data[:] = 1
    # Each cell's centre, at which the field is ± 1 / area.
    centres = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    order = np.random.default_rng(0).permutation(20)[:13]
    values = [
        fd.PointEvaluator(mesh, centres[order]).evaluate(f),
        [f(tuple(x)) for x in centres[order]],
    ]
    plain = field(mesh, "DG").interpolate(f).dat.data_ro[order]
    assert plain.min() < 0 < plain.max()
    assert np.allclose(values, plain)


@needs("firedrake:HybridizationPC.initialize")
def firedrakes_hybridisation():
    mesh = fd.UnitSquareMesh(2, 2)
    W = fd.FunctionSpace(mesh, "DoubleForm(1,0,0,left)", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    problem = (fd.inner(u, v) + p * fd.div(v) + q * fd.div(u)) * fd.dx == q * fd.dx
    hybrid = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
    hybrid |= {"pc_python_type": "firedrake.HybridizationPC", "hybridization_pc_type": "lu"}
    ours = fd.Function(W)
    expected = fd.Function(W)
    fd.solve(problem, ours, solver_parameters=hybrid)
    fd.solve(problem, expected)
    assert np.allclose(ours.dat.data[0], expected.dat.data[0])


@needs(*(f"firedrake.preconditioners.hiptmair:{name}" for name in ("curl_to_grad", "div_to_curl")))
def hiptmairs_potentials():
    for potentials, ours, classical in (
        (hiptmair.curl_to_grad, "DoubleForm(1,0,0)", "N2curl"),
        (hiptmair.div_to_curl, "DoubleForm(2,0,0)", "BDM"),
    ):
        first, second = (fd.FiniteElement(name, "tetrahedron", 2) for name in (ours, classical))
        assert potentials(first) == potentials(second)


def overlapping_groups():
    from finat_glue import read_gmsh

    return read_gmsh(DATA / "meshes" / "facet_in_two_groups.msh")


@needs("ufl.measure:Measure.__rmul__", "firedrake.mesh:MeshTopology.__init__")
def facet_in_two_groups():
    assert fd.assemble(1 * fd.ds((2, 8), domain=overlapping_groups())) == pytest.approx(1)


@needs("firedrake.slate.slate:Tensor.__init__")
def slate_on_a_facet_in_two_groups():
    form = fd.TestFunction(fd.FunctionSpace(overlapping_groups(), "DG", 0)) * fd.ds(8)
    try:
        tensor = fd.Tensor(form)
    except NotImplementedError as error:
        assert "a group that overlaps another" in str(error)
    else:
        assert fd.assemble(tensor).dat.data.sum() == pytest.approx(1)


@needs("firedrake.mesh:Mesh")
def curved_submesh():
    assert fd.Submesh(bent(fd.UnitSquareMesh(1, 1))).ufl_coordinate_element().degree() == 2


@needs("firedrake.adapt:refine_marked_elements")
def curved_adaptation():
    mesh = bent(fd.UnitSquareMesh(1, 1))
    fine = mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    assert fine.ufl_coordinate_element().degree() == 2


@needs("firedrake.mg.mesh:HierarchyBase.__init__")
def hierarchy_of_a_moved_mesh():
    mesh = overlapping_groups()
    mesh.coordinates.dat.data[:] *= 3
    assert fd.MeshHierarchy(mesh, 1)[1].coordinates.dat.data.max() == pytest.approx(6)


@needs("firedrake.mesh:RelabeledMesh")
def new_labels_on_a_level_at_the_old_place():
    mesh = fd.UnitSquareMesh(1, 1)
    mesh.coordinates.dat.data[:] *= 3
    level = fd.MeshHierarchy(mesh, 1)[1]
    marked = fd.mesh.RelabeledMesh(level, [field(level, "DG").assign(1)], [1])
    try:
        field(marked)
    except ValueError as error:
        assert "straight cells from before" in str(error)
    else:
        raise AssertionError("The mesh was accepted.")


@needs("firedrake:CheckpointFile._load_mesh_topology")
def overlapping_groups_from_a_checkpoint_without_names():
    mesh = overlapping_groups()
    with tempfile.TemporaryDirectory() as folder:
        with fd.CheckpointFile(f"{folder}/f.h5", "w") as file:
            file.save_mesh(mesh)
        with h5py.File(f"{folder}/f.h5", "a") as file:
            labels = file[f"topologies/{mesh.topology.name}/labels"]
            for name in [each for each in labels if each.startswith("finat_glue")]:
                del labels[name]
        with fd.CheckpointFile(f"{folder}/f.h5", "r") as file:
            loaded = file.load_mesh(mesh.name)
    assert fd.assemble(1 * fd.ds((2, 8), domain=loaded)) == pytest.approx(1)


def oriented_spaces():
    meshes = fd.MeshHierarchy(fd.UnitIcosahedralSphereMesh(0), 1)
    for mesh in meshes:
        mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return [fd.FunctionSpace(mesh, "DoubleForm(2,0,0)", 0) for mesh in meshes]


for name, arguments in {
    "prolong": lambda coarse, fine: (fd.Function(coarse), fine),
    "prolong_matrix": lambda coarse, fine: (coarse, fine),
    "restrict": lambda coarse, fine: (fine.dual(), coarse.dual()),
}.items():

    @needs(f"firedrake.mg.kernels:{name}_kernel")
    def integer_orientations(name=name, arguments=arguments):
        """With scalars, GCC 14 and later do not compile this. gcc_15.py runs it."""
        kernel = getattr(kernels, f"{name}_kernel")(*arguments(*oriented_spaces()))
        assert "int32_t *co" in kernel.code


def locate(target):
    module, path = target.split(":")
    owner, _, name = path.rpartition(".")
    owner = resolve_name(f"{module}:{owner}")
    return owner, name, inspect.getattr_static(owner, name)


def change_parameters(target):
    owner, name, old = locate(target)
    is_property = isinstance(old, property)
    function = old.fset or old.fget if is_property else old

    def changed(*arguments, **options):
        return function(*arguments, **options)

    kind = (old.setter if old.fset else property) if is_property else lambda same: same
    setattr(owner, name, kind(changed))


def fails_without(target):
    """Only in a process of its own, as it may compile wrong kernels."""
    from finat_glue import hooks

    for patch in (*hooks.INSTALLED, *(each for group in hooks.DEFERRED for each in group.patches)):
        if patch.target == target:
            vars(patch)["replacement"] = operator.call
    try:
        CHECKS[target]()
    except Exception:
        return True
    return False
