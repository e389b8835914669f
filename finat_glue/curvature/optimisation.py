"""Two ways to stay among the metrics: short steps for Newton, and parameters for an optimiser."""

from math import inf

import ufl
from firedrake import Constant
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from finat_glue.continuity.recognition import recognise
from finat_glue.integration.estimates import polynomial_degree
from finat_glue.metric.signature import SignatureCheck
from finat_glue.metric.tensor import MetricTensor, mesh_of

#: The step is found to this part of itself.
PRECISION = 0.01
#: A step that takes more halvings counts as zero.
MAX_HALVINGS = 200


@stop_annotating()
def largest_step(
    g: Expr, direction: Expr, *, limit: float = 2.0, signature: str = "riemannian"
) -> float:
    """Return the largest t up to `limit` for which ``g + t * direction`` is a metric, to 1% below.

    Half of it is a safe step, and with the default limit that is a whole one where possible. The
    metric is sampled on all faces, vertices included, which decides it for straight cells up to
    degree 1. In a space-time no facet or bone may turn null either. Collective over the ranks.
    """
    g = ufl.as_ufl(g)
    direction = ufl.as_ufl(direction)
    mesh = mesh_of(g, direction)
    step = Constant(0)
    if not g.ufl_shape == direction.ufl_shape == (mesh.geometric_dimension,) * 2:
        raise ValueError(
            f"g and direction must have the shape of a metric, not {g.ufl_shape} and "
            f"{direction.ufl_shape}."
        )
    if not 0 < limit < inf:
        raise ValueError(f"limit must be positive and finite, not {limit}.")
    dim = mesh.topological_dimension
    degree = 2 * max(map(polynomial_degree, (g, direction))) + 2
    moved = MetricTensor(g + step * direction, signature, mesh)
    check = SignatureCheck(moved, degree, range(dim + 1), typed=(dim - 1, dim - 2))
    check.require()

    def passes(t: float) -> bool:
        step.assign(t)
        return check.still_passes()

    # Positive metrics are a convex set. Space-times are not, so they start from short steps.
    good = bad = limit if moved.sign > 0 else limit / 2**10
    for _ in range(MAX_HALVINGS):
        if passes(good):
            break
        good, bad = good / 2, good
    else:
        return 0.0
    while good == bad < limit:
        bad = min(limit, 1.25 * good)
        good = bad if passes(bad) else good
    while bad - good > PRECISION * good:
        middle = (good + bad) / 2
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good


def metric_from_parameters(parameters: Expr, *, signature: str = "riemannian") -> Expr:
    """Return an expression that is a metric for all values of its parameters, and flat for zero.

    `parameters` is a continuous field of square matrices S, of which only the upper triangle
    counts. The metric is Uᵀ D U. Here D is diagonal with the entries exp(S_ii), the first negated
    in a space-time, and U is the identity plus the part of S above its diagonal.
    """
    mesh = mesh_of(parameters)
    size = mesh.geometric_dimension
    if parameters.ufl_shape != (size, size) or not recognise(parameters, mesh).is_whole:
        raise ValueError(
            f"The parameters must be continuous, with shape {(size, size)}. Take them from "
            'TensorFunctionSpace(mesh, "CG", degree, symmetry=True).'
        )
    axes = range(size)
    sign = MetricTensor(parameters, signature).sign
    D = [(1 if k else sign) * ufl.exp(parameters[k, k]) for k in axes]
    U = [[parameters[k, i] if k < i else int(k == i) for i in axes] for k in axes]
    return ufl.as_matrix(
        [[sum(D[k] * U[k][i] * U[k][j] for k in axes) for j in axes] for i in axes]
    )
