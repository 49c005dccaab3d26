"""From a histogram to a curve, and what is read off it."""
