"""Pieces of work onto ranks. The only importer of mpi4py."""
