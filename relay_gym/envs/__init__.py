"""The Gymnasium environments and their spaces."""
