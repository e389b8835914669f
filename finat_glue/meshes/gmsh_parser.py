"""A program that has Gmsh parse a mesh file, and pickles the arrays.

Gmsh has one global state, sets signal handlers and can crash on a damaged file. So it runs in a
process of its own, which must not import this package and with it MPI.
"""

import pickle
import runpy
import sys
from functools import cache
from pathlib import Path
from typing import Any

import gmsh


def parse(path: str, tags_in_elements: bool) -> dict[str, Any]:
    """Return the nodes, the blocks of elements, and what the audit finds; or else the fault."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2's partitions would become new entities, with new numbers for their groups.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    audit = runpy.run_path(str(Path(__file__).with_name("gmsh_audit.py")))["audit"]
    try:
        found = audit(Path(path).read_bytes(), _shape)
    except ValueError as error:
        return {"fault": str(error)}
    # In format 2 each element names its group, but Gmsh would give that group its whole entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", tags_in_elements)
    gmsh.open(path)
    blocks = []
    for dim, entity in gmsh.model.getEntities():
        if gmsh.model.getParent(dim, entity)[0] > dim:
            # An interface between partitions, which carries the groups of the cells around it.
            continue
        tags = [entity] if tags_in_elements else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        groups = {abs(int(t)): found["names"].get((dim, abs(t)), "") for t in tags if t}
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
        "pairs": found["pairs"],
    }


@cache
def _shape(kind: int) -> tuple[int, int]:
    try:
        _, dim, _, count, _, _ = gmsh.model.mesh.getElementProperties(kind)
    except Exception:
        raise ValueError(f"$Elements has a row of the wrong length, or the type {kind}") from None
    return dim, count


if __name__ == "__main__":
    source, target, is_format_2 = sys.argv[1:]
    Path(target).write_bytes(pickle.dumps(parse(source, is_format_2 == "True")))
