"""What was asked, what has been found, and what a solve works with."""
