"""The nouns that every layer of the server shares: configurations, labels, writes, limits and refusals."""
