"""Turning tables into a Panel in two passes: spool the columns, then assemble whole loans."""
