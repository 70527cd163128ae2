"""What one sweep through some rows does, as the numbers that compiled code takes."""

FORWARD, ADJOINT, GRAM, SQUARED, LOGISTIC, POISSON = range(6)
