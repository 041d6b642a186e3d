"""Predicting, storing, reading and exporting posteriors."""
