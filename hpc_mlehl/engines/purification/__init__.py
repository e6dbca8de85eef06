"""Gibbs states of a chain as matrix products, cooled in imaginary time."""
