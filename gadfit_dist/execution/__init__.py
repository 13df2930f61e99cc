"""Where chunks are computed: on threads, on Dask workers, in batch jobs."""
