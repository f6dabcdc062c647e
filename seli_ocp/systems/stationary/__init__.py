"""The search for a stationary equilibrium. With C classes of n states, N = C·n.

Each class has relative values w, a gain g, controls a and a distribution m, and all see the mean
fields γ:

    min over a of H_i(w, a, γ) = g       H includes −ρ·w, so with a discount ρ the value is w + g/ρ
    Q(a, γ)ᵀ m = 0
    γ = Φ(m, a)

Keeping g apart makes one set of equations serve every discount, down to none.
"""
