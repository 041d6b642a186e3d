"""From users' files, the archives or a mock Galaxy to the prepared catalogue."""
