"""The constant matrices of a problem, each in its cheapest form: diagonal, sparse, dense, low-rank or an operator."""
