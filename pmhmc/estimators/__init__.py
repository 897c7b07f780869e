"""Unbiased likelihood estimators, and the log posterior that samplers see."""
