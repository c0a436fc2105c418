"""The multivariate t behind normal scores. Throughout, `eta` is 1 / df, and zero would be the normal law."""
