"""A one-step search whose work grows with the number of links, and not with the 2^M recovered sets."""
