"""The direct route for a small rational T: one dense pencil, all of whose eigenvalues are found and then checked."""
