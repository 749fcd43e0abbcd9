"""How a request reaches the right node, and when its reply counts. It knows of no locks."""
