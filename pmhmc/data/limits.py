"""The largest inputs that are accepted. Each is checked before the work that it would cause."""

MOST_TERMS = 5_000
MOST_COLUMNS = 5_000
MOST_CELLS = 1_000_000_000  # rows times columns of one matrix: 8 GB
MOST_DEGREE = 30
MOST_BASIS_FUNCTIONS = 1_000  # of one spline or Gaussian process
MOST_LEVELS = 100  # of an ordinal response, each of which but one has a threshold

# Code is generated for each latent dimension, each correlation and each alternative.
MOST_LATENT_DIMENSIONS = 64
MOST_CORRELATED_EFFECTS = 24
MOST_ALTERNATIVES = 100

# Of a series in discrete time, from its first time to its last.
STEPS_IN_ANY_CASE, MOST_STEPS_FOR_A_TIME = 20_000, 20

MOST_UNPACKED_BYTES = 4_000_000_000
# Tables shrink about tenfold, so the ratio stops a runaway file long before the limit above.
MOST_PACKING_RATIO = 100
BYTES_AT_ANY_RATIO = 100_000_000
