"""The kernel for nets with fluid places."""
