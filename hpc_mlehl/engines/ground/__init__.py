"""The lowest levels of a Hamiltonian, by Lanczos or DMRG."""
