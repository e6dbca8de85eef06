"""The update rules: given the latest evaluation, where to look next."""
