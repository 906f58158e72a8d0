"""Analysis of each step as it ends."""
