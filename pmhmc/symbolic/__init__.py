"""From formulas in SymPy to the source of compiled routines."""
