// A channel with a rod. The coordinates and triangles in channel.xdmf come from `gmsh -2` on this.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 1};
Disk(2) = {0.8, 0.5, 0, 0.15};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface(1) = {3};
Mesh.MeshSizeMax = 0.08;
Mesh.MeshSizeFromCurvature = 24;
