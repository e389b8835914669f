"""The same work in NGSolve, on one thread and on the meshes that Firedrake saved."""

import time
from functools import partial
from itertools import combinations

import netgen.meshing
import ngsolve as ng
import numpy as np
from jobs import best_seconds, peak_gigabytes

MU, LAMBDA = 1.0, 1.5
ng.SetNumThreads(1)
ng.SetHeapSize(10**8)


def load_mesh(path: str) -> ng.Mesh:
    points, cells = (np.load(path)[name] for name in ("points", "cells"))
    facets = np.sort(cells[:, list(combinations(range(4), 3))].reshape(-1, 3), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    for dim, rows in ((3, cells), (2, facets[counts == 1])):
        region = mesh.AddRegion(f"region{dim}", dim=dim)
        mesh.AddElements(dim=dim, index=region, data=np.ascontiguousarray(rows, np.int32), base=0)
    return ng.Mesh(mesh)


def mass_form(family: str, degree: int, path: str, **options: bool) -> ng.BilinearForm:
    V = (ng.HCurlCurl if family == "Regge" else ng.HDivDiv)(load_mesh(path), order=degree)
    return ng.BilinearForm(ng.InnerProduct(*V.TnT()) * ng.dx, **options)


def mass_matrix(family: str, degree: int, path: str) -> float:
    return best_seconds(mass_form(family, degree, path).Assemble)[0]


def mass_operator(family: str, degree: int, path: str) -> float:
    form = mass_form(family, degree, path, nonassemble=True)
    x, y = (ng.GridFunction(form.space) for _ in range(2))
    return best_seconds(partial(form.Apply, x.vec, y.vec))[0]


def compliance(sigma: ng.CF, tau: ng.CF) -> ng.comp.SumOfIntegrals:
    strain = (sigma - LAMBDA / (2 * MU + 3 * LAMBDA) * ng.Trace(sigma) * ng.Id(3)) / (2 * MU)
    return ng.InnerProduct(strain, tau) * ng.dx


def pairing(
    tau: ng.CF, v: ng.CF, normal_displacement: ng.CF | None = None
) -> ng.comp.SumOfIntegrals:
    """Integrated by parts, since NGSolve has the divergence in closed form but not the gradient."""
    n = ng.specialcf.normal(3)
    work = (tau * n) * (v - (v * n) * n)
    if normal_displacement is not None:
        work += (tau * n * n) * (normal_displacement * n)
    return ng.div(tau) * v * ng.dx - work * ng.dx(element_boundary=True)


def tdnns_matrix(degree: int, path: str) -> float:
    mesh = load_mesh(path)
    (sigma, u), (tau, v) = (ng.HDivDiv(mesh, order=degree) * ng.HCurl(mesh, order=degree)).TnT()
    form = ng.BilinearForm(compliance(sigma, tau) + pairing(tau, u) + pairing(sigma, v))
    return best_seconds(form.Assemble, repeats=7)[0]


def elasticity_solve(path: str, solver: str) -> dict[str, float]:
    """Solve the problem of `elasticity.known_solution`, by sparse Cholesky or by CG with BDDC."""
    mesh, x = load_mesh(path), (ng.x, ng.y, ng.z)
    potential = MU / (MU + LAMBDA) / 4 * ng.cos(2 * ng.x + ng.y + ng.z)
    exact = ng.CF(
        tuple(ng.sin(1 + i + 2 * x[(i + 1) % 3]) + potential.Diff(x[i]) for i in range(3))
    )
    gradient = ng.CF(tuple(exact[i].Diff(s) for i in range(3) for s in x), dims=(3, 3))
    stress = MU * (gradient + gradient.trans) + LAMBDA * ng.Trace(gradient) * ng.Id(3)
    force = -ng.CF(
        tuple(sum(stress[i, j].Diff(x[j]) for j in range(3)) for i in range(3))
    ).Compile()

    start = time.perf_counter()
    W = (
        ng.Discontinuous(ng.HDivDiv(mesh, order=2))
        * ng.HCurl(mesh, order=2, dirichlet="region2")
        * ng.NormalFacetFESpace(mesh, order=2, dirichlet="region2")
    )
    (sigma, u, u_n), (tau, v, v_n) = W.TnT()
    terms = (-1) * (compliance(sigma, tau) + pairing(tau, u, u_n) + pairing(sigma, v, v_n))
    a = ng.BilinearForm(terms, condense=True, symmetric=True)
    bddc = ng.Preconditioner(a, "bddc") if solver == "BDDC" else None
    a.Assemble()
    load = ng.LinearForm(force * v * ng.dx(bonus_intorder=3)).Assemble().vec
    solution = ng.GridFunction(W)
    solution.components[1].Set(exact, ng.BND, dual=True, bonus_intorder=2)
    solution.components[2].Set(exact, ng.BND, bonus_intorder=6)
    if bddc:
        inverse = ng.krylovspace.CGSolver(a.mat, bddc, tol=1e-10, maxiter=2000)
    else:
        inverse = a.mat.Inverse(W.FreeDofs(True), inverse="sparsecholesky")
    load.data += a.harmonic_extension_trans * load
    solution.vec.data += inverse * (load - a.mat * solution.vec).Evaluate()
    solution.vec.data += a.harmonic_extension * solution.vec + a.inner_solve * load
    elapsed = time.perf_counter() - start

    error, size = (
        ng.Integrate(ng.InnerProduct(e, e).Compile(), mesh, order=8)
        for e in (solution.components[0] - stress, stress)
    )
    return {
        "unknowns": W.ndof,
        "iterations": inverse.iterations if bddc else 1,
        "seconds": elapsed,
        "peak GB": peak_gigabytes(),
        "stress error": (error / size) ** 0.5,
    }
