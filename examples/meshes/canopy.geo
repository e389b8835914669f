// A curved steel canopy with a lip, in metres. Mesh it with gmsh -2 canopy.geo
Mesh.ElementOrder = 2;
Mesh.MeshSizeMax = 0.1;

Point(1) = {0, 0, -0.6}; // the centre of the arc
Point(2) = {0, -0.6, 0.2};
Point(3) = {0, 0.6, 0.2};
Point(4) = {0, 0.6, 0.3};
Circle(1) = {2, 1, 3};
Line(2) = {3, 4};
Extrude {1.5, 0, 0} { Curve{1, 2}; }

Physical Curve("wall", 1) = {1, 2};
Physical Curve("front", 2) = Curve In BoundingBox{1.4, -1, -1, 1.6, 1, 1};
Physical Surface("sheet", 3) = Surface{:};
