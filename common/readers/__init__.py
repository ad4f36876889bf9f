"""Reads meter files as Readings, in four steps that `reading` runs.

1. `files` opens a file as a table of cells.
2. `formats` knows the formats that are not one plain table.
3. `tables` finds the time, the meter and the values in a table.
4. `grid` puts the readings of all files on one grid.

Each step starts in its folder's `__init__.py`. Steps 2 and 3 give the types of `samples`, and share
the vocabulary of `words` and `spelling`. Every step obeys and reports through `options`.
"""
