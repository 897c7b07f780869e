"""Markov moves with their loops in Numba, and the methods composed from them."""
