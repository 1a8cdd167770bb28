"""Filters, one a file, and what they share."""
