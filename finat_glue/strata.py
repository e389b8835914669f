"""The labels of a DMPlex as arrays."""

import numpy as np
from firedrake.petsc import PETSc

from fiat_doubleforms.elements.cells import Indices


def label_values(plex: PETSc.DMPlex, label: str) -> list[int]:
    """Return the values that a label has on any rank. Collective."""
    here = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted({*plex.comm.tompi4py().allreduce(here)})


def stratum(plex: PETSc.DMPlex, label: str, value: int) -> Indices:
    """Return the points that have a value in a label."""
    if not plex.hasLabel(label) or not plex.getStratumSize(label, value):
        return np.zeros(0, dtype=np.intp)
    return plex.getStratumIS(label, value).indices.astype(np.intp)


def set_stratum(plex: PETSc.DMPlex, label: str, value: int, points: Indices) -> None:
    """Give these points, and no others, a value in a label."""
    plex.createLabel(label)
    plex.clearLabelStratum(label, value)
    if len(points):
        chosen = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(value, chosen)
