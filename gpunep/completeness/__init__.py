"""The rule for a list: `cover.py` shows that the wanted set is covered, or returns the parts that are not."""
