"""One time integration of a case, and the sequence of them that checking its accuracy needs."""
