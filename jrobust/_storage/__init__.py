"""Writing files safely, and the archive format of saved results."""
