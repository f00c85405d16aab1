"""One column of numbers from text or CSV, as people save it. What could be read in two ways is refused."""
