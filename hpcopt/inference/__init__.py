"""What follows a fit's best start: profile-likelihood intervals, and a parametric bootstrap with its bands."""
