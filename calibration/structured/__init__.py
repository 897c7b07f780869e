"""Series, maps, pedigrees and smooths: random problems, and references from dense covariances."""
