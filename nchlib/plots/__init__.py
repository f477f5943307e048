"""How tables and figures look, and the parts that they are made of."""
