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

__all__ = ["DoubleFormField", "DoubleFormSpace", "double_form_element"]

families.register()
patches.apply()
