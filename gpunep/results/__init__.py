"""What a solve returns: its record, and the ways to store and draw it."""
