"""A program that has Gmsh parse a mesh file, and pickles the arrays.

Gmsh has one global state, sets signal handlers and can crash on a damaged file. So it runs in a
process of its own, which must not import this package and with it MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np


def parse(path: str, tags_in_elements: bool, periodic: bool) -> dict[str, Any]:
    """Return the nodes, the blocks of elements with their groups, and pairs of periodic nodes."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2's partitions would become new entities, with new numbers for their groups.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    pairs = [np.zeros((2, 0), dtype=int)]
    if periodic:
        gmsh.open(path)
        for entity in gmsh.model.getEntities():
            _, copies, originals, _ = gmsh.model.mesh.getPeriodicNodes(*entity)
            pairs.append(np.array([copies, originals], dtype=int))
        gmsh.clear()
    # In format 2 each element names its group, but Gmsh would give that group its whole entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", tags_in_elements)
    gmsh.open(path)
    blocks = []
    for dim, entity in gmsh.model.getEntities():
        if gmsh.model.getParent(dim, entity)[0] > dim:
            # An interface between partitions, which carries the groups of the cells around it.
            continue
        tags = [entity] if tags_in_elements else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        groups = {abs(int(t)): gmsh.model.getPhysicalName(dim, abs(t)) for t in tags if t}
        kinds, _, nodes = gmsh.model.mesh.getElements(dim, entity)
        for kind, listed in zip(kinds, nodes, strict=True):
            name, _, order, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
            blocks.append(
                {
                    "dim": dim,
                    "name": name,
                    "order": order,
                    "reference": reference.reshape(count, -1),
                    "nodes": listed.astype(int).reshape(-1, count),
                    "groups": groups,
                }
            )
    tags, points, _ = gmsh.model.mesh.getNodes()
    return {
        "tags": tags.astype(int),
        "points": points.reshape(-1, 3),
        "blocks": blocks,
        "pairs": np.hstack(pairs),
    }


if __name__ == "__main__":
    source, target, *flags = sys.argv[1:]
    Path(target).write_bytes(pickle.dumps(parse(source, *(flag == "True" for flag in flags))))
