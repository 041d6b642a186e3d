"""Downloading the paper's catalogues from their archives."""
