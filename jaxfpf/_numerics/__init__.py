"""Array kernels that know nothing of filtering."""
