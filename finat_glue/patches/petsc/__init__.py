"""PETSc, whose meshes stop at three dimensions: a plex of pentatopes, and its distribution."""
