"""The fit of an experiment's parameters, through the forward models of its data sets."""
