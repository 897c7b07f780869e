"""The same posteriors and the same integrator step, written for other libraries."""
