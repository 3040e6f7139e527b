"""The breathing rate, from the way in which breathing changes the beats."""
