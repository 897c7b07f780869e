"""`sample`: running chains, their result, and the checks on it."""
