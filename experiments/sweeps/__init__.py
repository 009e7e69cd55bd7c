"""Many runs at once: sweeps and the search for hosting capacity, on local cores or a Dask cluster."""
