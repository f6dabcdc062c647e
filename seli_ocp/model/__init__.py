"""States, rates and costs as CasADi expressions, and the equations compiled from them."""
