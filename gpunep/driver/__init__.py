"""Check the arguments, pick a method, check its pairs, and hand back a result."""
