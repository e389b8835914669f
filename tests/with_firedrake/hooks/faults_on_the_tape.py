"""For each patch of what Firedrake records on the tape, a gradient that is wrong without it."""

import operator
from functools import partial

import firedrake as fd
from taped_models import assert_derivatives, assert_no_shape_derivative, size, solution

BLOCKS = "firedrake.adjoint_utils.blocks"


def densities(mesh=None):
    return fd.FunctionSpace(mesh or fd.UnitSquareMesh(2, 2), "DoubleForm(2,2,0)", 0)


def shape_derivative_of_an_interpolant():
    assert_no_shape_derivative(
        lambda mesh: fd.Function(densities(mesh)).interpolate(fd.Constant(1))
    )


def shape_derivative_of_a_projection_between_meshes():
    assert_no_shape_derivative(lambda mesh: fd.project(fd.Function(densities(mesh)), densities()))


def number_on_the_boundary(with_a_solver):
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "DoubleForm(0,0,0)", 3)
    assert_derivatives(
        lambda level: size(solution(V, fd.DirichletBC(V, level, 1), with_a_solver)),
        fd.FunctionSpace(V.mesh(), "R", 0),
    )


def applied_condition():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "DoubleForm(0,0,0)", 3)

    def model(value):
        fd.DirichletBC(V, value, 1).apply(f := fd.Function(V))
        return size(f)

    assert_derivatives(model, V)


def update(change):
    V = densities()

    def model(factor):
        with fd.adjoint.stop_annotating():
            f = fd.Function(V).interpolate(fd.Constant(2))
        return size(change(f, factor))

    assert_derivatives(model, fd.FunctionSpace(V.mesh(), "R", 0))


def transfer(owner, name):
    coarse, fine = map(densities, fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1))
    source, target = (coarse, fine) if name == "prolong" else (fine, coarse)

    def model(f):
        move = getattr(owner(), name)
        if name != "restrict":
            move(f, result := fd.Function(target))
            return size(result)
        load = fd.assemble(fd.inner(f, fd.TestFunction(fine)) * fd.dx)
        move(load, result := fd.Cofunction(coarse.dual()))
        return fd.assemble(fd.action(result, fd.Function(coarse).assign(1.0))) ** 2

    try:
        assert_derivatives(model, source)
    except NotImplementedError as error:
        if name != "inject" or "no gradient through inject" not in str(error):
            raise


def manager():
    """With matrices, it does not call the plain functions."""
    return fd.TransferManager(mat_type="aij")


CHECKS = {
    f"{BLOCKS}:AssembleBlock.__init__": shape_derivative_of_an_interpolant,
    f"{BLOCKS}:SupermeshProjectBlock.__init__": shape_derivative_of_a_projection_between_meshes,
    f"{BLOCKS}:GenericSolveBlock.__init__": partial(number_on_the_boundary, False),
    f"{BLOCKS}:NonlinearVariationalSolveBlock._forward_solve": partial(
        number_on_the_boundary, True
    ),
    "firedrake:DirichletBC.apply": applied_condition,
    "firedrake:Function.__imul__": partial(update, operator.imul),
    "firedrake:Function.__itruediv__": partial(update, operator.itruediv),
    "firedrake:TransferManager.op": partial(transfer, manager, "prolong"),
    "firedrake:TransferManager.restrict": partial(transfer, manager, "restrict"),
    **{
        f"firedrake.mg.interface:{name}": partial(transfer, lambda: fd, name)
        for name in ("prolong", "restrict", "inject")
    },
}
