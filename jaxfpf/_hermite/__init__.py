"""Polynomials, static multi-index tables and the backward recursion."""
