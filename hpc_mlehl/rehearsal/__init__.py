"""Simulates the experiment that a file describes, before it is done."""
