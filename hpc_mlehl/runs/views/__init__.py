"""A result as text, tables and drawings, for notebooks and for the report alike."""
