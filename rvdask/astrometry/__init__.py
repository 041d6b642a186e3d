"""Frames, distances and error draws: arrays in, arrays out, and no Dask."""
