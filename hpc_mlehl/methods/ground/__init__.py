"""The fit of a ground state."""
