"""The ways to take in a reading, and what wraps them. None knows which filter calls it."""
