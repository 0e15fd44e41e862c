"""The eigensolvers. Each is an immutable record of options with `run(problem, request)`."""
