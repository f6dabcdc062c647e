"""The equations of a stationary equilibrium. With C classes of n states, N = C·n.

Each class has relative values w, a gain g, controls a, a distribution m and shadow prices μ for its
B budgets. All classes see the F mean fields γ:

    min over a of H_i(w, a, γ, μ) = g    H includes −ρ·w, so with a discount ρ the value is w + g/ρ
    Q(a, γ)ᵀ m = 0
    γ = Φ(m, a)
    μ = max(0, μ + s·(usage per unit time − limit/horizon))      for any scale s > 0

Keeping g apart makes one set of equations serve every discount, down to none. The last row says
that a budget is kept, and has a price only if it binds. It has the form of the row before it, so a
price is treated as one more mean field, which only its own class sees.
"""
