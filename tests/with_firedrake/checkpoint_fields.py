"""The fields of the checkpoint tests. Run as a program, it saves them to the given file."""

import sys

import firedrake as fd
from sample_meshes import box, build, moved
from spaces import Space

#: tests/data/checkpoint-0.1.h5 holds these and must stay readable, so only add to them.
FIELDS = {
    "regge": (Space(2, 1, 1, 0), 1, "integral(8)"),
    "left": (Space(2, 1, 1, (0, 1), "left"), 0, "bubble(8)"),
    "stress": (Space(3, 2, 1, 0), 0, None),
}


def field(name, mesh):
    """Return an interpolant whose moments are exact, and so independent of the numbering."""
    space, degree, variant = FIELDS[name]
    x = fd.SpatialCoordinate(mesh)
    value = fd.outer(x, fd.as_vector([1, 2, 3][: space.dim])) + fd.Identity(space.dim)
    return fd.Function(build(space, mesh, degree, variant=variant), name=name).interpolate(value)


if __name__ == "__main__":
    meshes = {
        2: moved(box(2), lambda x: [x[0] + x[0] * x[1] / 3, x[1] + x[0] ** 2 / 4], 2, name="2D"),
        3: box(3, 1, name="3D"),
    }
    with fd.CheckpointFile(sys.argv[1], "w") as file:
        for name, (space, _, _) in FIELDS.items():
            file.save_function(field(name, meshes[space.dim]))
