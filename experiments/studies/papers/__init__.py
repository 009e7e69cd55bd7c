"""The cases, figures and findings of each paper."""
