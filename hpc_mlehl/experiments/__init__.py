"""Experiments as physicists write them: parameters, families of terms, and data sets."""
