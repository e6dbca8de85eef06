"""The `mlehl` command: arguments, progress and messages."""
