"""The multivariate normal distribution: probabilities, their derivatives, and conditional laws."""
