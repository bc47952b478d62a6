"""The one form that every source is brought to: columns with a header, a unit and cells."""
