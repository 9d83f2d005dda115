"""The physics, compiled.

Arrays of simulated quantities keep the copy on their last axis, and each function loops over a range
of copies, `lanes`, innermost. So one piece of code serves a single network and a vectorised batch.
"""
