"""The entry points for one variable at a time, and the way from options to results."""
