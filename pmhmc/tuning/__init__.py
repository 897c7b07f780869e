"""All that warm-up decides: modes, sites, particles, charts, and the blend of moves."""
