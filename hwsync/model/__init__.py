"""Private: the shared model. It imports no other part of hwsync."""
