"""Lightning training and the saved run."""
