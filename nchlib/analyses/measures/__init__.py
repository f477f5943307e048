"""The quantities that analyses compute: norms, orders, domains, structure factors and fits."""
