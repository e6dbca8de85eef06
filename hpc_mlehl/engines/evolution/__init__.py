"""Product states that evolve in real time."""
