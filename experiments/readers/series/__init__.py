"""A table goes in, and a price or a load for each step comes out."""
