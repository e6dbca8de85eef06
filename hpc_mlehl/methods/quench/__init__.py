"""Quenches: the means in a product state that has evolved for some time."""
