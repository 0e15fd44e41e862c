"""The rule for a pair: `resolve.py` says how many eigenvalues a cluster of candidates is, and within what radius."""
