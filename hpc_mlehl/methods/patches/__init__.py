"""The fit of a Gibbs state, by iterating on its coefficients."""
