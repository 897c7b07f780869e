"""Models of repeated choices among alternatives."""
