"""Quenches of a long system, if all parameters are local: each segment is fitted on its own.

    sites        ───────────────────────────────────────────
    segment 1          [ margin │ core │ margin ]

One rank takes a segment through all its stages and starts, and keeps what it finds in the core. The
means near a cut cannot be met, but what that does dies away within the margin. Whether it has is
seen at the seams, from what two neighbours find for the same parameters.
"""
