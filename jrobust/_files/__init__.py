"""Reading logs, and writing estimates as tables.

`read_log` takes five steps, and only the first knows the format of a file:

1. `formats` turns each source into tables, which are headers with a way to read their columns.
2. `sharing` finds the table that holds each channel, and splits those in long format.
3. `series` selects the columns, and reads them with their `time`.
4. `assembly` converts and checks the numbers, and puts all series on one time axis.
5. `result` is the `Log`.
"""
