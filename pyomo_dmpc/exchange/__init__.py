"""What subsystems and their coordinator say to each other, and what counts as optimal."""
