"""A column of numbers from text, CSV or JSON lines, as people save them. What could be read in two ways is refused."""
