"""A long system as overlapping segments, which are fitted apart and then made to agree."""
