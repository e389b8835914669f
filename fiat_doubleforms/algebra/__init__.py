"""Double forms with rational coefficients, the spaces that exist, and the extension theorem."""

# Pickles name the class by this path.
from fiat_doubleforms.algebra.double_form import DoubleForm as DoubleForm
