"""All that works round JAX and its compiler. It knows nothing of filtering."""
