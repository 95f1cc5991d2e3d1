"""Reports, plots and what the commands print.

score.py, evaluation.py and inspection.py each define a report. A section is one function that
yields the blocks of blocks.py and tables.py, and a block names the outputs that show it.
render.py and workbook.py turn any blocks into a page, terminal text or sheets.

To add a section, write its function and call it from the report's own. If it has a plot, draw
that in the report's charts module.
"""
