"""Whether a pair is right, and whether a list is complete."""
