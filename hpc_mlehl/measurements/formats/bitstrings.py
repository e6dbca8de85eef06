"""Bases and bitstrings as text, and where site 0 stands in them."""

from typing import Literal

BitOrder = Literal["site0-first", "qiskit", "qiskit-bits"]
