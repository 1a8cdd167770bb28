"""Models drawn at random, on which the default filter is compared with the exact one or the EKF."""
