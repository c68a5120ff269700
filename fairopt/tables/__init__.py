"""Files as people save them, read as named columns of cells."""
