"""The factor graph: its factors and nuisance variables, particle BP and the Gauss-Newton solver."""
