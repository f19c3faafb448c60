"""What is summed along the paths of a block, and how the sums become estimates."""
