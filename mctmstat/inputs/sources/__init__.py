"""Data larger than memory: Parquet, chunks and Dask, read part by part in every pass."""
