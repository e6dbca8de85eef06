"""The correlation-matrix method, a rival that needs no state."""
