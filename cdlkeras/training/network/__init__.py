"""The network: which layers it has, how they are built, and where their weights start."""
