"""A check of an answer that shares nothing with the route by which it was found."""
