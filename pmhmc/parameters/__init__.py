"""A model's scalar parameters: their priors, bounds and unconstrained scales."""
