"""Values, rows, columns and keys of any library, checked and turned into floats."""
