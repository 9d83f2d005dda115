"""`graph`: the scheduler `message-passing` with a learnt correction, which has not been found to help."""
