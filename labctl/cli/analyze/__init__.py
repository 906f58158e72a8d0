"""`labctl analyze`: a module for each method."""
