"""Model files, tables, sample files and stored objects."""
