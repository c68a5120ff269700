"""Where the rows are kept: in memory, in a stream of batches, or on Dask workers."""
