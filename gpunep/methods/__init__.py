"""The algorithms: a file for each, and the two bases that they share."""
