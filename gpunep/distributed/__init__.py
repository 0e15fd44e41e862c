"""Everything of length n, split by rows over the ranks."""
