"""A model's latent terms: grouping factors, series, maps, pedigrees and curves."""
