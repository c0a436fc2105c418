"""Questions to a fitted model: densities, probabilities, quantiles and draws."""
