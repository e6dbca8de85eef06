"""Plots and a page from a run."""
