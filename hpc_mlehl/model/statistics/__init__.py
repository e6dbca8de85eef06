"""Standard errors and the goodness of fit."""
