"""Fit random mixed models, and compare the fits with independent references.

Run `python -m calibration --help`, or `python -m calibration.ablation --help`. The problems and
their references import nothing of pmhmc.
"""

from calibration.problems import Problem, problem

__all__ = ["Problem", "problem"]
