"""The work that follows a fit's best start: profile-likelihood intervals, and a parametric bootstrap for bands."""
