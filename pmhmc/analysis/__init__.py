"""What follows a fit: effects, predictions, cross-validation and the evidence."""
