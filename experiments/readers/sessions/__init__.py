"""A table goes in, and charging sessions come out."""
