"""The values in tests/data, which were computed with other software."""

import json
from pathlib import Path

import numpy as np
import sympy

DATA = Path(__file__).parent / "data"


def load(name):
    return json.loads((DATA / f"{name}.json").read_text())


def evaluate(formula, coordinates):
    """Evaluate a stored polynomial, or nested list of them, on arrays or UFL coordinates."""
    symbols = sympy.symbols("x y z")[: len(coordinates)]
    return sympy.lambdify(symbols, sympy.sympify(formula), modules=[])(*coordinates)


def field(formula):
    """Return a stored formula as a function of an array of points."""

    def values(points):
        def stacked(entry):
            if isinstance(entry, list):
                return np.stack([stacked(each) for each in entry], axis=1)
            return entry * np.ones(len(points))

        return stacked(evaluate(formula, points.T))

    return values
