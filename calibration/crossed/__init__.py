"""Problems with crossed or nested grouping factors, or none, and their references."""
