"""What the user describes: prior, dynamics, sensor and rows of data."""
