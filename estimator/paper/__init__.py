"""`--method paper`: Algorithm 1 from a uniform prior."""
