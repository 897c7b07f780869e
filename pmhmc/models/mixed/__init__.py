"""Mixed models in lme4's notation."""
