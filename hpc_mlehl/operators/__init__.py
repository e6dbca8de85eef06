"""Pauli sums: their text, their algebra and their spectra."""
