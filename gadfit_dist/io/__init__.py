"""Reading data files and fit files."""
