"""A `Trace` goes in, and tables and figures come out."""
