"""Reading samplers' files, and saving and loading results."""
