"""Fleet-wide medians and counts, each with a proven error bound."""
