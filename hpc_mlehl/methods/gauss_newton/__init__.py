"""The method for any kind of state that has a `ForwardModel`."""
