"""The method for Gibbs states: the choice of `patches` or `clusters`, and what both share."""
