"""All that warm-up decides: modes, sites, particles, maps, and the blend of moves."""
