"""Problems with known spectra, composed at random, and the questions to ask of them.

`python -m tests.generated FIRST LAST` checks the seeds of that range and prints the tally.
"""
