"""A Dask cluster whose workers are batch jobs. It needs the `hpc` extra."""
