"""One module for each make of instrument, and the protocols that several share."""
