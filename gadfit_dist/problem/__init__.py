"""What is fitted: datasets, parameters, losses, and their layout."""
