"""Files that a kill at any moment cannot corrupt."""
