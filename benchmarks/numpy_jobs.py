"""Measurements that need no Firedrake."""

import FIAT
import numpy as np
from jobs import peak_gigabytes, seconds

from fiat_doubleforms import DoubleFormElement, GlobalSpace, kuhn_grid, simplex
from fiat_doubleforms.elements.cells import quadrature

SPACES = {"Regge": (1, 1, 0), "HHJ": (2, 2, 0)}


def element(family: str, ours: bool, degree: int) -> FIAT.CiarletElement:
    if ours:
        return DoubleFormElement(simplex(3), degree, *SPACES[family])
    return (FIAT.Regge if family == "Regge" else FIAT.HellanHerrmannJohnson)(simplex(3), degree)


def build_element(ours: bool, family: str) -> float:
    return seconds(lambda: element(family, ours, 5))


def reference_conditions(family: str, degree: int) -> list[float]:
    """Return the condition numbers of our mass matrix on the reference cell, and of FIAT's."""
    points, weights = quadrature(3, 2 * degree)
    tables = (element(family, ours, degree).tabulate(0, points)[0, 0, 0] for ours in (True, False))
    return [np.linalg.cond((t * np.sqrt(weights)).reshape(len(t), -1)) ** 2 for t in tables]


def mass_matrix_4d(boxes: list[int]) -> dict[str, float]:
    before = peak_gigabytes()
    made = []
    mesh = kuhn_grid(4, boxes, perturbation=0.05)
    time = seconds(lambda: made.append(GlobalSpace(mesh, 1, 2, 2, 0).mass_matrix()))
    peak = peak_gigabytes()
    return {
        "cells": len(mesh.cells),
        "unknowns": made[0].shape[0],
        "seconds": time,
        "peak GB": peak,
        "GB above the imports": peak - before,
    }
