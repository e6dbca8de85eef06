"""Options, checked in one place for the command, the TOML file and Python."""
