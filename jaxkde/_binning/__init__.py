"""One pass over a scalar's draws, to a histogram and a measure of their dependence."""
