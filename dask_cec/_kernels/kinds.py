"""Numbers that compiled code shares with the code that may not import it."""

# What one sweep through some rows does.
FORWARD, ADJOINT, GRAM, SQUARED, LOGISTIC, POISSON = range(6)
CACHE_LINE = 64
