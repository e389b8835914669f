"""Double-form spaces in Firedrake. Importing this package registers their families.

The names listed here and in `finat_glue.curvature` are the public interface.
"""

from finat_glue.release import require_firedrake

require_firedrake()

from finat_glue import patches
from finat_glue.calculus.operators import DoubleFormField
from finat_glue.elements import families
from finat_glue.elements.families import double_form_element
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.integration.cell_boundary import ds_cell
from finat_glue.meshes.gmsh import read_gmsh
from finat_glue.solvers.hybridization import HybridizationPC
from finat_glue.solvers.two_level import TwoLevelPC

__all__ = [
    "DoubleFormField",
    "DoubleFormSpace",
    "HybridizationPC",
    "TwoLevelPC",
    "double_form_element",
    "ds_cell",
    "read_gmsh",
]

families.register()
patches.apply()
