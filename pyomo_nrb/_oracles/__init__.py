"""At a fixed decision: each follower's response, and its worst one for a row."""
