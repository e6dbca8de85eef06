"""Cuts the input into segments, and stores them."""
