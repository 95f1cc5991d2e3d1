"""Turning tables into a Panel in two passes, so that a file may be larger than memory.

The first pass (`spool`) parses each batch and appends its columns to a store, with text as codes.
The second (`assemble`) takes whole loans from there, decodes and sorts them, and applies `rules`.
"""
