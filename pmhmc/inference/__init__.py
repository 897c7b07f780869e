"""From a model and settings to draws, diagnostics and reference posteriors."""
