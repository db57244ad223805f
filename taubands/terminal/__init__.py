"""What runs in a terminal: the `fit` command and the progress bar."""
