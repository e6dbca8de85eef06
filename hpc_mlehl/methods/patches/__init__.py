"""The fit of a Gibbs state on a chain, by iterating on its coefficients."""
