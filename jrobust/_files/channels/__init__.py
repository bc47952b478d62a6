"""Finding the plant's channels among the columns of the tables."""
