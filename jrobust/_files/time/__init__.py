"""From the time columns of a log to the seconds that the model sees."""
