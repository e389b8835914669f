"""Finite element spaces of double forms, P_r Λ^{p,q}_m, on simplices of any dimension.

After Yakov Berchenko-Kogan and Evan S. Gawlik, "Finite element spaces of double forms".
The names listed here are the public interface; the modules behind them may change.
"""

from fiat_doubleforms.algebra.dimensions import interior_dimension, space_dimension, summands
from fiat_doubleforms.algebra.double_form import DoubleForm
from fiat_doubleforms.algebra.extension import extend, geometric_basis, local_extension
from fiat_doubleforms.algebra.vanishing_trace import vanishing_trace_basis
from fiat_doubleforms.assembly.curvature import curvature_functional, lift_curvature
from fiat_doubleforms.assembly.global_space import GlobalSpace
from fiat_doubleforms.assembly.riemannian import double_hodge_star, ricci_tensor
from fiat_doubleforms.elements.cells import simplex
from fiat_doubleforms.elements.element import DoubleFormElement
from fiat_doubleforms.meshes.grids import (
    cross_polytope_boundary,
    kuhn_grid,
    simplex_boundary,
    unit_ball,
    unit_sphere,
)
from fiat_doubleforms.meshes.inspection import MeshWarning
from fiat_doubleforms.meshes.quality import MeshQuality
from fiat_doubleforms.meshes.triangulation import Triangulation
from fiat_doubleforms.studies.basis import plot_basis
from fiat_doubleforms.studies.convergence import ConvergenceStudy

__all__ = [
    "ConvergenceStudy",
    "DoubleForm",
    "DoubleFormElement",
    "GlobalSpace",
    "MeshQuality",
    "MeshWarning",
    "Triangulation",
    "cross_polytope_boundary",
    "curvature_functional",
    "double_hodge_star",
    "extend",
    "geometric_basis",
    "interior_dimension",
    "kuhn_grid",
    "lift_curvature",
    "local_extension",
    "plot_basis",
    "ricci_tensor",
    "simplex",
    "simplex_boundary",
    "space_dimension",
    "summands",
    "unit_ball",
    "unit_sphere",
    "vanishing_trace_basis",
]
