"""The steps of a weighting: each takes weights to weights, for the sample and its replicates."""
