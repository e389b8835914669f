"""Mass matrices, solved without assembling them."""
