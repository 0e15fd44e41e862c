"""Given eigenpairs, continued by their shapes to a nearby problem."""
