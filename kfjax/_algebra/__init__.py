"""Small-matrix algebra on arrays whose last axis runs over series ("lanes")."""
