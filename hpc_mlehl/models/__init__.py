"""Named Hamiltonians for simulated experiments."""
