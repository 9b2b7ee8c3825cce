"""The referee: who pays what, which episodes count, and what a policy scores on them."""
