"""The mock Galaxy of `rvdask.mock`, under its other public name."""

from rvdask.mock import exact_posterior, mock_stars, write_mock

__all__ = ["exact_posterior", "mock_stars", "write_mock"]
