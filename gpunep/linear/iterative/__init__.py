"""GMRES, BiCGStab and their preconditioners."""
