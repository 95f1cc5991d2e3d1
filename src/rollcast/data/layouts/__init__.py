"""Steps that turn the tables that lenders keep into batches with a row per loan and period."""
