"""The joint density of two scalars."""
