"""Double-form spaces in Firedrake. Importing this package registers their families.

The names listed here and in `finat_glue.curvature` are the public interface.
"""

from finat_glue.release import require_firedrake

require_firedrake()

from finat_glue import patches
from finat_glue.calculus import traces
from finat_glue.calculus.interpolant import cell_interpolant
from finat_glue.calculus.metric import Metric
from finat_glue.calculus.operators import DoubleFormField
from finat_glue.elements import families
from finat_glue.elements.families import double_form_element
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.integration.cell_boundary import ds_cell
from finat_glue.meshes import derived, group_hooks
from finat_glue.meshes.gmsh import read_gmsh
from finat_glue.meshes.simplices import SimplexMesh, UnitTesseractMesh
from finat_glue.meshes.slices import write_slice
from finat_glue.meshes.transfer import from_global_space, to_global_space
from finat_glue.solvers.hybridization import HybridizationPC
from finat_glue.solvers.two_level import TwoLevelPC

__all__ = [
    "DoubleFormField",
    "DoubleFormSpace",
    "HybridizationPC",
    "Metric",
    "SimplexMesh",
    "TwoLevelPC",
    "UnitTesseractMesh",
    "cell_interpolant",
    "double_form_element",
    "ds_cell",
    "from_global_space",
    "read_gmsh",
    "to_global_space",
    "write_slice",
]

families.register()
patches.apply(traces.PATCHES, group_hooks.PATCHES, derived.PATCHES)
