"""Speed, accuracy and the paper's experiments. Run each from the repository root with -m."""
