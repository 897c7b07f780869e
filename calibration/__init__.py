"""Fit random, ordinary mixed models, and compare the fits with independent references.

Run `python -m calibration --help`. Only `fitting` imports pmhmc.
"""

from calibration.problems import Problem, problem

__all__ = ["Problem", "problem"]
