"""Products and factorisations. Nothing here knows of an objective."""
