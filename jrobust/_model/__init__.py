"""Plants, uncertainty, SDC forms and records."""
