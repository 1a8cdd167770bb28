"""Solutions of the Poisson equation, one a file."""
