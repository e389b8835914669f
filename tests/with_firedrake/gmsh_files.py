"""Mesh files, saved by Gmsh itself."""

import gmsh
from firedrake import COMM_WORLD
from reference import DATA

STORED = DATA / "meshes"

#: Two unit cubes along x, with groups that overlap in both dimensions.
BAR_3D = """
SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 0.9;
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1}; Coherence;
Physical Surface("wall", 1) = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
Physical Surface("end", 2) = Surface In BoundingBox{1.9, -1, -1, 2.1, 2, 2};
Physical Surface("middle", 3) = Surface In BoundingBox{0.9, -1, -1, 1.1, 2, 2};
Physical Surface("skin", 4) = CombinedBoundary{Volume{:};};
Physical Surface("Rückseite", 5) = Surface In BoundingBox{-1, -0.1, -1, 3, 0.1, 2};
Physical Surface("floor", 6) = Surface In BoundingBox{-1, -1, -0.1, 3, 2, 0.1};
Physical Volume("left", 1) = {1}; Physical Volume("right", 2) = {2};
Physical Volume("all", 3) = {1, 2};
"""


def quarter_ring(inner, outer, size, order=2):
    """Between two ellipses, given by their semi-axes. `size` is at the inner one's end on x."""
    return f"""
    Point(1) = {{0, 0, 0}}; Point(2) = {{{inner[0]}, 0, 0, {size[0]}}};
    Point(3) = {{{outer[0]}, 0, 0, {size[1]}}}; Point(4) = {{0, {outer[1]}, 0, {size[1]}}};
    Point(5) = {{0, {inner[1]}, 0, {size[2]}}};
    Line(1) = {{2, 3}}; Ellipse(2) = {{3, 1, 3, 4}}; Line(3) = {{4, 5}};
    Ellipse(4) = {{5, 1, 2, 2}};
    Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}}; Mesh.ElementOrder = {order};
    Physical Curve("planes", 1) = {{1, 3}}; Physical Curve("outer", 2) = {{2}};
    Physical Curve("inner", 3) = {{4}}; Physical Surface(1) = {{1}};
    """


def saved(folder, geometry, dim=3, name="part.msh", partitions=0):
    """Mesh a script on the first rank, and return the file on all."""
    path = folder / name
    if COMM_WORLD.rank == 0:
        path.with_suffix(".geo").write_text(geometry + "\n")
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(path.with_suffix(".geo")))
            gmsh.model.mesh.generate(dim)
            if partitions:
                gmsh.model.mesh.partition(partitions)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
    return COMM_WORLD.bcast(path)
