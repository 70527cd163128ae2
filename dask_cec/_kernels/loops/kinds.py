"""What a loop is to do with some rows."""

FORWARD, ADJOINT, GRAM, SQUARED, LOGISTIC, POISSON, TWEEDIE, MULTINOMIAL = range(8)
# Several columns go through dense rows in groups of this many, and through any others of this.
DENSE_GROUP = 2
SPARSE_GROUP = 4
