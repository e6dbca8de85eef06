"""Whole jobs on the master rank: settings in, result out."""
