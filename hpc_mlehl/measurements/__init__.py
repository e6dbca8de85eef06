"""Measured data and the readers of users' tables."""
