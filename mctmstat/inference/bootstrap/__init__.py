"""The bootstrap's replicates: under random weights, on a calibrated coreset, or on simulated rows."""
