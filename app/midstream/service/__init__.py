"""Writing and querying, in terms of windows, labels, groups and limits. Nothing here knows HTTP."""
