"""One subsystem's side of a solve: its model, its messages, and the workers that hold it."""
