"""The run folder, its lock, storage and seeds."""
