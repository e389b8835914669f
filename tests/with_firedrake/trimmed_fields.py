"""The trimmed fields of the stored checkpoints. Run as a program, it saves them to a folder."""

import sys
from pathlib import Path

import firedrake as fd
from sample_meshes import box, build, polynomial
from sample_triangulations import two_cells
from spaces import Space

from finat_glue import SimplexMesh

#: The files in tests/data hold these and must stay readable, so only add to them.
FILES = {
    "checkpoint-trimmed-1.h5": {
        "moments": (Space(2, 1, 1, 0, "both"), 2, "left"),
        "density": (Space(2, 2, 0, 0), 1, "left"),
        "flux": (Space(3, 0, 2, 2), 1, "right"),
    },
    "checkpoint-4d-trimmed-1.h5": {"faraday": (Space(4, 2, 0, 0), 1, "both")},
}


def field(mesh, name, space, degree, side):
    """Return an interpolant whose moments are exact, and so independent of the numbering."""
    V = build(space, mesh, degree, trimmed=side)
    return fd.Function(V, name=name).interpolate(polynomial(space, mesh, degree))


if __name__ == "__main__":
    meshes = {2: box(2, name="2D"), 3: box(3, 1, name="3D"), 4: SimplexMesh(two_cells(), name="4D")}
    for filename, fields in FILES.items():
        with fd.CheckpointFile(str(Path(sys.argv[1]) / filename), "w") as file:
            for name, (space, *rest) in fields.items():
                file.save_function(field(meshes[space.dim], name, space, *rest))
