"""A run's log density: an adapter for each library, and the check against the draws."""
