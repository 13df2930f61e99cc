"""One pass over the data: from parameters to chunks, and from their blocks to one system."""
