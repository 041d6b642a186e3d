"""Networks, losses and samplers, and saving and loading them. No Dask."""
