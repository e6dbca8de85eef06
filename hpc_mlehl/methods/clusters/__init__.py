"""The fit of a Gibbs state on any graph, by the cluster expansion of its coefficients."""
