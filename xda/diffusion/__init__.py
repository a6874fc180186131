"""Internal: samplers, guidance, solvers and networks. Nothing here imports xarray."""
