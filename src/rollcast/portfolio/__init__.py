"""The result for a whole book: its sums, drivers and ranges."""
