"""One gain for each coefficient, in the basis that diagonalizes the channel and most of the disturbance.

In units of the white noise, Z = T₀ ⊗ C₀ + S, with the pilots in the transmit factors T. The disturbance is
S = Σᵢ Tᵢ ⊗ Cᵢ over the noise, I ⊗ I, and the interferers. Its partial traces give a nearby Kronecker product,
T̄ ⊗ C̄. Let Uₜ hold the generalized eigenvectors of T₀ and T̄, and Uᵣ those of C₀ and C̄. For U = Uₜ ⊗ Uᵣ,

    Uᴴ Z U = Λ + Σᵢ Lᵢ ⊗ Mᵢ = D + E,    Lᵢ = Uₜᴴ Tᵢ Uₜ,    Mᵢ = Uᵣᴴ Cᵢ Uᵣ,

where Λ is diagonal, D is the whole diagonal, and E is what lies off it. The estimate is G U D⁻¹ Uᴴ d, with
G = R P̃ᴴ. `cells` takes the factors from a link, `rotation` finds U and D, and `loss` bounds what E costs.

Batches are (n_rx, frames, columns) here, so T ⊗ C acts on each frame X as C X Tᵀ. With the antennas first,
a real C multiplies the real and the imaginary parts of all frames in one real product.
"""
