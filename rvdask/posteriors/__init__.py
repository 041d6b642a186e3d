"""The stored format of posteriors, and all that reads it. No torch."""
