"""`graph`: one set of weights for any network. docs/any-network.md describes a decision, round by round."""
