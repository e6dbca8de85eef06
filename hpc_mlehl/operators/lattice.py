"""The neighbours among the sites, for what the operators cannot tell by themselves."""

from dataclasses import dataclass

from hpc_mlehl.arrays import Floats, Ints


@dataclass(frozen=True)
class Lattice:
    """All under the user's site numbers."""

    sites: Ints  # rising
    edges: Ints  # (edge, 2), the lower site first, in lexicographic order
    coordinates: Floats | None = None  # (site, dimension), where they are known
    name: str = ""  # such as square:10x10, if it is a named one
