"""Deals pieces of work out to the MPI ranks, and adds up their results. Only it imports mpi4py."""
