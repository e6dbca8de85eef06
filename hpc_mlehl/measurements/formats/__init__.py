"""The readers of users' files and arrays."""
