"""From containers, names and options to checked draws."""
