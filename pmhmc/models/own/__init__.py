"""The bases of users' own models."""
