"""Where can eigenvalues be at all? Bounds from T itself, for regions that have none."""
