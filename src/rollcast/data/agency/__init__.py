"""Fannie Mae and Freddie Mac files, as published."""
