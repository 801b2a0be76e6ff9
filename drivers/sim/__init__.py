"""Private: simulated radios and the medium between them."""
