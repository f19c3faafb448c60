"""Speed, memory and accuracy, measured beside yardsticks in one run."""
