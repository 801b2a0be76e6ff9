"""Private: file layouts, safe writing, import and export."""
