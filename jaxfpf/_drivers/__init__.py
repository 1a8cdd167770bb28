"""Scans, batches and devices."""
