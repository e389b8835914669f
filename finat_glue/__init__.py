"""Double-form spaces in Firedrake. Importing this package registers their families.

The names listed here and in `finat_glue.curvature` are the public interface.
"""

from importlib.util import find_spec

if find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "finat_glue needs Firedrake: see https://www.firedrakeproject.org/install.html, or run "
        "your command through ci/with-firedrake. fiat_doubleforms works without it.",
        name="firedrake",
    )

from finat_glue import families, patches
from finat_glue.families import double_form_element
from finat_glue.operators import DoubleFormField
from finat_glue.spaces import DoubleFormSpace

__all__ = ["DoubleFormField", "DoubleFormSpace", "double_form_element"]

families.register()
patches.apply()
