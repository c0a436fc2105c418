"""The mixture family: the vector of scores is a mixture of Gaussians."""
