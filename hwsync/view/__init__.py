"""Private: the live view, a page in the browser that follows a run or replays a recording."""
