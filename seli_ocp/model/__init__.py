"""States, rates and costs as CasADi expressions; the Hamiltonian and its minimiser."""
