// An angle bracket with a bolt hole, in millimetres. To mesh it: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 6, 30, 40};             // the leg on the wall
Box(2) = {0, 0, 34, 50, 30, 6};            // the shelf
Box(3) = {6, 0, 26, 8, 30, 8};
Cylinder(4) = {14, 0, 26, 0, 30, 0, 8};    // rounds the inner corner
Cylinder(5) = {36, 15, 30, 0, 0, 20, 6};   // the hole
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{4}; Delete;};
BooleanUnion(7) = {Volume{1}; Delete;}{Volume{2, 6}; Delete;};
BooleanDifference(8) = {Volume{7}; Delete;}{Volume{5}; Delete;};

Physical Surface("wall", 1) = Surface In BoundingBox{-0.1, -1, -1, 0.1, 31, 41};
Physical Surface("hole", 2) = Surface In BoundingBox{29, 8, 33, 43, 22, 41};
Physical Volume("bracket", 3) = {8};

Mesh.MeshSizeMax = 9;
Mesh.MeshSizeFromCurvature = 10;
