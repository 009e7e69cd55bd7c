"""Cells go in, and instants come out."""
