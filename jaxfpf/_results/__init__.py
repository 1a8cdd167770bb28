"""Estimates, diagnostics, tables and the stored state."""
