"""The linear response of a Gibbs state: the preconditioner and Fisher's information."""
