"""Learning: one loop and one result type, with EM and gradient ascent as step rules."""
