"""Numerics, flags, compiling, batching and placement, on which all else is built."""
