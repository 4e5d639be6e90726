"""Local processes or a Dask cluster, which sweeps, soaks and studies share."""
