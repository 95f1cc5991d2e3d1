"""A book's figures and its provision."""
