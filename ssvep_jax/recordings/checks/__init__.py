"""Whatever judges a recording."""
