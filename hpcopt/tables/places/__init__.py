"""Countries and other places, by the names and codes that tables give them."""
