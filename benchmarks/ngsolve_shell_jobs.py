"""The hyperboloid of examples/shell.py in NGSolve: the same method and mesh, on one thread."""

from functools import partial

import ngsolve as ng
from jobs import least_cpu_seconds
from ngsolve.meshes import MakeStructuredSurfaceMesh

YOUNG = 2.85e4
POISSON = 0.3
ng.SetNumThreads(1)


def deflection(boxes: int, thickness: float, degree: int = 2) -> float:
    """The moments are broken and condensed, which leaves a positive definite matrix."""
    mesh = MakeStructuredSurfaceMesh(quads=False, nx=boxes, ny=boxes)
    radius = ng.sqrt(1 + ng.x**2)
    angle = ng.pi * ng.y / 2
    shift = ng.GridFunction(ng.VectorH1(mesh, order=degree))
    position = ng.CF((ng.x, radius * ng.sin(angle), radius * ng.cos(angle)))
    shift.Set(position - ng.CF((ng.x, ng.y, 0)), dual=True, definedon=mesh.Boundaries(".*"))
    mesh.SetDeformation(shift)
    mirrors = {"x": "left", "y": "bottom", "z": "top"}
    held = {f"dirichlet{axis}_bbnd": side for axis, side in mirrors.items()}
    space = (
        ng.VectorH1(mesh, order=degree, **held)
        * ng.HDivDivSurface(mesh, order=degree - 1, discontinuous=True)
        * ng.NormalFacetSurface(mesh, order=degree - 1, dirichlet_bbnd="left|bottom|top")
    )
    (u, m, alpha), (v, n, beta) = space.TnT()
    m, n, alpha, beta = (each.Trace() for each in (m, n, alpha, beta))
    N = ng.specialcf.normal(3)
    mu = ng.Cross(N, ng.specialcf.tangential(3))
    P = ng.Id(3) - ng.OuterProduct(N, N)
    regge = ng.HCurlCurl(mesh, order=degree - 1, discontinuous=True)

    def strain(w: ng.CF) -> ng.CF:
        return ng.Interpolate(ng.Sym(P * ng.Grad(w).Trace()), regge)

    def curvature(w: ng.CF) -> ng.CF:
        return (w.Operator("hesseboundary").trans * N).Reshape((3, 3))

    def edge_work(moment: ng.CF, w: ng.CF, turn: ng.CF) -> ng.CF:
        return (moment * mu * mu) * (N * (ng.Grad(w).Trace() * mu) - turn * mu)

    e = strain(u)
    f = strain(v)
    membrane = (1 - POISSON) * ng.InnerProduct(e, f) + POISSON * ng.Trace(e) * ng.Trace(f)
    membrane *= 12 / thickness**2 / (1 - POISSON**2)
    bending = ng.InnerProduct(curvature(u), n) + ng.InnerProduct(m, curvature(v))
    bending -= (1 + POISSON) * ng.InnerProduct(m, n) - POISSON * ng.Trace(m) * ng.Trace(n)
    edges = -edge_work(n, u, alpha) - edge_work(m, v, beta)
    matrix = ng.BilinearForm(space, symmetric=True, condense=True)
    matrix += membrane.Compile() * ng.ds
    matrix += bending.Compile() * ng.ds + edges.Compile() * ng.ds(element_boundary=True)
    outward = ng.Normalize(ng.CF((-ng.x, ng.y, ng.z)))
    force = 12e4 / YOUNG * (ng.z**2 - ng.y**2) / (ng.y**2 + ng.z**2) * outward
    load = ng.LinearForm(force * v * ng.ds)

    matrix.Assemble()
    load.Assemble()
    state = ng.GridFunction(space)
    inverse = matrix.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    state.vec.data = inverse * load.vec
    state.vec.data += matrix.harmonic_extension * state.vec
    # The first vertex is the corner at (0, 0, 1).
    return state.components[0].components[2].vec[0]


def hyperboloid(level: int, thickness: float) -> list[float]:
    work = partial(deflection, 4 << level, thickness)
    return [work(), least_cpu_seconds(work)]
