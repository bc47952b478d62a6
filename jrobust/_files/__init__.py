"""Reading logs, and writing estimates as tables.

`read_log`, in `log`, takes five steps, and only the first knows the format of a file:

1. `formats/` turns each source into `tables/`, which are headers with a way to read their columns.
2. `channels/` finds the table and the column of each channel, and groups them into series that share a time.
3. `time/` turns the time of each series into seconds.
4. `assembly` converts the numbers, with `checks`, and puts all series on one time axis, with `merging`.
5. `result` is the `Log`.

`writing` has `write_estimate`.
"""
