"""What the models' fast paths on a CPU share. It is compiled by Numba when first used."""
