"""Many small Gibbs states at once, as dense matrices: what a cluster expansion is made of."""
