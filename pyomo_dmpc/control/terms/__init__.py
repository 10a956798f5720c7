"""What a controller adds to the model: the rows and costs of moves and of soft bounds."""
