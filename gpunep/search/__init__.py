"""Where to look next, at what scale, and when to stop."""
