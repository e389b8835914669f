"""For each patch that four dimensions need, a check that fails without it. See `faults`."""

import tempfile
import warnings
from unittest import mock

import firedrake as fd
import numpy as np
import pytest
import tsfc
from firedrake import supermeshing

CHECKS = {}


def needs(*targets):
    def register(check):
        CHECKS.update(dict.fromkeys(targets, check))
        return check

    return register


def box():
    # Not before the patched function has been changed.
    from finat_glue import UnitTesseractMesh

    return UnitTesseractMesh(1, 1, 1, 1)


@needs(
    "FIAT:ufc_cell",
    "finat.quadrature:fiat_scheme",
    "firedrake.mesh:AbstractMeshTopology.ufl_cell",
    "firedrake.cython.dmcommon:entity_orientations",
)
def volume():
    assert fd.assemble(1 * fd.dx(box())) == pytest.approx(1)


@needs("finat.ufl.finiteelement:canonical_element_description")
def shape_of_a_two_form():
    assert fd.FunctionSpace(box(), "DoubleForm(2,2,0)", 0).ufl_element().reference_value_shape == (
        6,
        6,
    )


@needs("ufl:Cell.is_simplex")
def straight_cells():
    assert box().is_piecewise_linear_simplex_domain()


@needs("ufl.algorithms.apply_geometry_lowering:GeometryLoweringApplier.circumradius")
def circumradius():
    assert fd.assemble(fd.Circumradius(box()) * fd.dx) == pytest.approx(1)


def assert_aligned(kernel):
    """Whether the crash follows depends on the compiler and the processor."""
    arrays = [v for v in kernel.ast.default_entrypoint.temporary_variables.values() if v.shape]
    assert {array.alignment for array in arrays} == {64}


@needs("tsfc.kernel_interface.firedrake_loopy:KernelBuilder.construct_kernel")
def arrays_of_a_form():
    assert_aligned(*tsfc.compile_form(fd.TestFunction(fd.FunctionSpace(box(), "CG", 2)) * fd.dx))


@needs("tsfc.kernel_interface.firedrake_loopy:ExpressionKernelBuilder.construct_kernel")
def arrays_of_an_interpolation():
    V = fd.FunctionSpace(box(), "CG", 2)
    expression = fd.interpolate(fd.SpatialCoordinate(V.mesh())[0], V)
    assert_aligned(tsfc.compile_expression_dual_evaluation(expression, V.ufl_element()))


def assert_explained(reason, attempt):
    try:
        attempt()
    except NotImplementedError as error:
        if reason in str(error):
            return
        raise
    raise AssertionError("It was not refused.")


@needs("firedrake.mesh:ExtrudedMeshTopology.__init__")
def extrusion():
    assert_explained("no ExtrudedMesh", lambda: fd.ExtrudedMesh(box(), 1))


@needs("firedrake.preconditioners.patch:PatchBase.initialize")
def patch_preconditioner():
    pc = fd.PETSc.PC().create()
    V = fd.FunctionSpace(box(), "CG", 1)
    pc.setDM(V.dm)
    assert_explained("no PatchPC", lambda: fd.PatchPC().initialize(pc))


@needs(
    "firedrake.mesh:MeshGeometry.__init__",
    "firedrake.mesh:FiredrakeDMSwarm.setType",
    "firedrake.mesh:MeshGeometry.locate_cells_ref_coords_and_dists",
)
def points():
    point = [0.1, 0.2, 0.3, 0.4]
    assert np.allclose(fd.VertexOnlyMesh(box(), [point]).coordinates.dat.data_ro, point)


@needs(
    *(
        f"firedrake:CheckpointFile.{name}"
        for name in (
            "save_mesh",
            "load_mesh",
            "save_function",
            "load_function",
            "get_timestepping_history",
        )
    )
)
def checkpoint():
    f = box().coordinates
    with tempfile.TemporaryDirectory() as folder:
        with fd.CheckpointFile(f"{folder}/f.h5", "w") as file:
            file.save_mesh(f.function_space().mesh())
            file.save_function(f, idx=2, name="f")
        with fd.CheckpointFile(f"{folder}/f.h5", "r") as file:
            mesh = file.load_mesh()
            assert np.allclose(file.load_function(mesh, "f", idx=2).dat.data, f.dat.data)
            assert list(file.get_timestepping_history(mesh, "f")["index"]) == [2]


@needs("firedrake.mesh:MeshGeometry._ufl_signature_data_")
def signature_without_a_field():
    from finat_glue.elements.fingerprint import source_fingerprint

    mesh = box()
    assert source_fingerprint() in mesh._ufl_signature_data_({mesh: 0})


@needs("pyop2.global_kernel:_generate_code_from_global_kernel")
def stack():
    """Nothing overflows here: the limit is lowered only in what is reported."""
    V = fd.VectorFunctionSpace(box(), "DG", 1, dim=60)
    with mock.patch("resource.getrlimit", return_value=(2**20, 2**20)):
        form = fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
        assert_explained("MB of stack", lambda: fd.assemble(form))


@needs("firedrake.mesh:MeshGeometry.rtree")
def old_point_evaluation():
    with warnings.catch_warnings(action="ignore"):
        assert_explained("no Function.at", lambda: box().coordinates.at([0.5] * 4))


@needs("firedrake.supermeshing:intersection_finder")
def supermesh():
    fields = [fd.Function(fd.FunctionSpace(box(), "DG", 0)) for _ in range(2)]
    fd.projection.SupermeshProjector(*fields)
    # With a second mesh, the fault would be the end of this process.
    mesh = fields[0].function_space().mesh()
    assert_explained("no projection", lambda: supermeshing.intersection_finder(mesh, None))


@needs("firedrake.cython.dmcommon:closure_ordering")
def closures():
    """Only the topology is made: with wrong closures, a space could end the process."""
    from finat_glue.four_dimensions.first_use import install_pentatopes
    from finat_glue.four_dimensions.plex import PentatopePlex
    from finat_glue.four_dimensions.slabs import Slabs
    from finat_glue.four_dimensions.topology import mesh_topology

    install_pentatopes()
    plex = PentatopePlex.of_cells(Slabs(fd.COMM_WORLD, 1), np.arange(5)[None])
    assert sorted(mesh_topology(plex, "cell").cell_closure[0]) == list(range(31))
