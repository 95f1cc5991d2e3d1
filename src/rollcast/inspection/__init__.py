"""The look at a tape before training: how it was read, and what its loans did."""
