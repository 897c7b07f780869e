"""Pseudo-marginal Hamiltonian Monte Carlo."""

from pmhmc.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError"]
