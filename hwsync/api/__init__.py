"""Private: the steps behind the names that `hwsync` exports, from files to files."""
