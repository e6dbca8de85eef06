"""Hamiltonian in, Gibbs expectations out. The only importers of TeNPy."""
