"""What a mesh carries survives each way to derive another from it."""

import firedrake as fd
import numpy as np
import pytest
from gmsh_files import BAR_3D, STORED, saved
from reference import DATA

from fiat_doubleforms import kuhn_grid
from finat_glue import DoubleFormSpace, SimplexMesh, read_gmsh

DISK = """
SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.7; Mesh.ElementOrder = 2;
Physical Surface("disk", 1) = {1}; Physical Curve("rim", 11) = {1}; Physical Curve("all", 12) = {1};
"""
BALL = """
SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 1; Mesh.ElementOrder = 2;
Physical Volume("disk", 1) = {1}; Physical Surface("rim", 11) = {1};
Physical Surface("all", 12) = {1};
"""
WAVY_STRIP = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {1, 0, 0, 0.3}; Point(3) = {1, 1, 0, 0.3};
Point(4) = {0, 1, 0, 0.3}; Point(5) = {0.5, -1, 0};
Circle(1) = {1, 5, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, 3, -4}; Plane Surface(1) = {1}; Periodic Curve{2} = {4} Translate{1, 0, 0};
Physical Surface("disk", 1) = {1}; Physical Curve("rim", 11) = {1};
Physical Curve("all", 12) = {1, 3};
"""


def cells(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(value)


def adapted(mesh, times=2):
    on_the_right = fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.5, times, 0)
    return mesh.refine_marked_elements(cells(mesh, on_the_right))


def reloaded(mesh, folder):
    path = mesh.comm.bcast(str(folder / "mesh.h5"))
    with fd.CheckpointFile(path, "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(path, "r") as file:
        return file.load_mesh(mesh.name)


def moments(mesh, measure):
    """Polynomials, so that the quadrature is exact on curved cells of the mesh's own dimension."""
    x = fd.SpatialCoordinate(mesh)
    weight = 1 if measure.integral_type() == "cell" else fd.dot(x, fd.FacetNormal(mesh))
    return fd.assemble((2 + x[1]) * weight * measure(domain=mesh, degree=8))


def facts(mesh):
    measures = fd.dx, fd.dx("disk"), fd.ds, fd.ds("rim"), fd.ds((11, 12))
    return [moments(mesh, each) for each in measures]


def moved(mesh):
    mesh.coordinates.dat.data[:] *= 1e-3
    return mesh


@pytest.mark.parallel([1, 3])
def test_geometry_and_groups_survive(tmp_path):
    straight, curved = (WAVY_STRIP + f"Mesh.ElementOrder = {order};" for order in (1, 2))
    for mesh in (
        read_gmsh(saved(tmp_path, DISK)),
        read_gmsh(saved(tmp_path, BALL)),
        read_gmsh(saved(tmp_path, straight), periodic=True),
        read_gmsh(saved(tmp_path, curved), periodic=True),
        moved(read_gmsh(saved(tmp_path, straight))),
    ):
        expected = facts(mesh)
        dim = mesh.topological_dimension
        assert expected[4] == pytest.approx(moments(mesh, fd.ds(12)), rel=1e-12, abs=0)
        children = [
            fd.MeshHierarchy(mesh, 1, refinements_per_level=4 - dim)[1],
            fd.Submesh(mesh, dim, 1),
            adapted(mesh),
            adapted(fd.Submesh(reloaded(mesh, tmp_path), dim, 1)),
            fd.RelabeledMesh(mesh, [cells(mesh, 1)], [1]),
        ]
        for child in children:
            assert facts(child) == pytest.approx(expected, rel=1e-11, abs=0)
            assert dict(child.facet_groups) == dict(mesh.facet_groups)
            assert child.ufl_coordinate_element() == mesh.ufl_coordinate_element()
        rim = fd.Submesh(mesh, dim - 1, 11)
        size = fd.assemble(1 * fd.ds("rim", domain=mesh, degree=12))
        assert fd.assemble(1 * fd.dx(rim, degree=12)) == pytest.approx(size, rel=1e-8)


def test_multigrid_and_a_submesh_work_on_the_curved_children(tmp_path):
    mesh = read_gmsh(saved(tmp_path, DISK))
    levels = fd.MeshHierarchy(mesh, 1)
    levels.add_mesh(adapted(levels[1]))
    coarse, _, fine = (fd.Function(DoubleFormSpace(each, 2, 1, 1, 0)) for each in levels)
    assert fd.norm(fd.prolong(coarse.interpolate(fd.Identity(2)), fine) - fd.Identity(2)) < 1e-9
    part = fd.Submesh(mesh, 2, 1)
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.SpatialCoordinate(mesh)[0])
    both = fd.dx(part, intersect_measures=(fd.dx(mesh),))
    assert fd.assemble((f - fd.SpatialCoordinate(part)[0]) ** 2 * both) < 1e-26


def test_firedrakes_own_curved_mesh():
    flat = fd.UnitSquareMesh(2, 2)
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(
        fd.as_vector([x, y * (1 + x)])
    )
    for child in (fd.Submesh(fd.Mesh(bent)), adapted(fd.Mesh(bent))):
        assert fd.assemble(1 * fd.dx(child)) == pytest.approx(1.5)


def bent(flat, bend=1, degree=2, variant=None):
    """The area is 1 + bend / 2."""
    x, y = fd.SpatialCoordinate(flat)
    space = fd.VectorFunctionSpace(flat, "CG", degree, variant=variant)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x, y + fd.Constant(bend) * x * y])))


def children_of(mesh):
    return fd.MeshHierarchy(mesh, 2)[2], fd.Submesh(mesh), adapted(mesh)


@pytest.mark.parametrize(("degree", "variant"), [(2, None), (2, "alfeld"), (1, "iso")])
def test_straight_cells_in_other_coordinate_elements_are_left(degree, variant):
    for child in children_of(bent(fd.UnitSquareMesh(2, 2), 0, degree, variant)):
        assert child.ufl_coordinate_element().degree() == 1
        assert fd.assemble(1 * fd.dx(DoubleFormSpace(child, 0, 1, 1, 0).mesh())) == pytest.approx(1)


@pytest.mark.parallel([1, 3])
def test_our_spaces_refuse_a_child_at_the_old_place():
    lost = [
        *children_of(moved(fd.UnitSquareMesh(2, 2))),
        fd.Submesh(bent(fd.UnitSquareMesh(2, 2), variant="alfeld")),
        fd.MeshHierarchy(bent(fd.UnitSquareMesh(2, 2)), 1)[1],
        fd.MeshHierarchy(fd.UnitIcosahedralSphereMesh(0, degree=2), 1)[1],
    ]
    for child in lost:
        with pytest.raises(ValueError, match="Derive all meshes first"):
            DoubleFormSpace(child, 0, 1, 1, 0)
    as_it_is = fd.Mesh(lost[0].coordinates.copy(deepcopy=True))
    curved = bent(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[1])
    for mesh, area in [(as_it_is, 1), (moved(lost[0]), 1e-6), (curved, 1.5)]:
        g = fd.Function(DoubleFormSpace(mesh, 2, 1, 1, 0)).interpolate(fd.Identity(2))
        assert fd.assemble(fd.tr(g) * fd.dx(degree=4)) == pytest.approx(2 * area)


def test_children_that_are_where_they_belong():
    levels = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    moved(levels[0])
    for child in (levels[1], fd.MeshHierarchy(fd.OctahedralSphereMesh(2, 1), 1)[1]):
        assert DoubleFormSpace(child, 0, 1, 1, 0).dim() == child.num_facets()


@pytest.mark.parallel([1, 3])
def test_groups_that_change(tmp_path):
    bar = read_gmsh(saved(tmp_path, BAR_3D))

    def area(mesh, ids):
        return fd.assemble(1 * fd.ds(ids, domain=mesh))

    # The cut gets the next id, as on any mesh.
    left = fd.Submesh(bar, 3, 1)
    assert [area(left, ids) for ids in ("wall", (4, 5), 7, (3, 7))] == pytest.approx([1, 5, 1, 1])
    top = fd.conditional(fd.SpatialCoordinate(bar)[2] > 1 - 1e-9, 1, 0)
    marks = fd.Function(fd.FunctionSpace(bar, "HDiv Trace", 0)).interpolate(top)
    marked = fd.RelabeledMesh(bar, [marks, marks], [1, 20])
    assert [area(marked, ids) for ids in (1, (1, 20), (20, 4))] == pytest.approx([2, 2, 10])
    assert area(bar, "wall") == pytest.approx(1)


def test_groups_on_an_extruded_mesh():
    mesh = fd.ExtrudedMesh(read_gmsh(STORED / "facet_in_two_groups.msh"), 2)
    assert fd.assemble(1 * fd.ds_v((2, 8), domain=mesh)) == pytest.approx(1)


def test_many_long_names_in_a_checkpoint(tmp_path):
    names = {n: f"a/b_{n} ü" * 10 for n in range(20, 60)}
    groups = "".join(f'Physical Curve("{name}", {n}) = {{1}};' for n, name in names.items())
    mesh = reloaded(read_gmsh(saved(tmp_path, DISK + groups)), tmp_path)
    assert [mesh.facet_groups[name] for name in names.values()] == list(names)


def test_the_stored_sample_of_groups_opens():
    """`read_gmsh` of DISK, saved under the name "disk"."""
    with fd.CheckpointFile(str(DATA / "checkpoint-groups-1.h5"), "r") as file:
        mesh = file.load_mesh("disk")
    assert fd.assemble(1 * fd.ds(("rim", "all"), domain=mesh)) == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_periodic_mesh_that_e583721_saved():
    """`periodic_sides.msh`, without the names of its groups."""
    with fd.CheckpointFile(str(DATA / "checkpoint-periodic-e583721.h5"), "r") as file:
        mesh = file.load_mesh("strip")
    for child in (fd.MeshHierarchy(mesh, 1)[1], fd.Submesh(mesh), adapted(mesh)):
        assert fd.assemble(1 * fd.dx(child)) == pytest.approx(2)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_periodic_triangulation(dim):
    mesh = SimplexMesh(kuhn_grid(dim, 3, periodic=True))
    children = [fd.MeshHierarchy(mesh, 2)[2], fd.Submesh(mesh)]
    if dim > 1:
        # In 3D a second round would take PETSc many seconds.
        children.append(adapted(mesh, times=1 if dim == 3 else 2))
    for child in children:
        assert fd.assemble(1 * fd.dx(child)) == pytest.approx(1)
