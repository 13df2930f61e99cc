"""What a fit gives: values and errors, intervals, plots, reports, files."""
