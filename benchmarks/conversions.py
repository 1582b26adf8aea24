"""Check the table of lengths in docs/kernels.md by running GSTools and OpenTURNS."""

import gstools as gs
import jax
import numpy as np
import openturns as ot
from scipy.spatial.transform import Rotation

import rfjax as rf

jax.config.update("jax_enable_x64", True)
L, NU, POWER = 1.7, 1.3, 1.4
LAGS = np.array([[0.1, 0.0], [0.5, 0.4], [-0.9, 1.0], [3.0, 2.0]])
S = [L, L]

PAIRS = [
    (gs.Exponential(dim=2, len_scale=L), rf.Exponential(L)),
    (gs.Gaussian(dim=2, len_scale=L), rf.SquaredExponential(2 * L / np.sqrt(np.pi))),
    (gs.Matern(dim=2, len_scale=L, nu=NU), rf.Matern(L / np.sqrt(NU), NU)),
    (gs.Stable(dim=2, len_scale=L, alpha=POWER), rf.PoweredExponential(L, POWER)),
    (gs.Spherical(dim=2, len_scale=L), rf.Spherical(L)),
    (gs.JBessel(dim=2, len_scale=L, nu=0.5), rf.CardinalSine(L)),
    (gs.Exponential(dim=2, len_scale=[L, 0.5], angles=0.4), rf.Exponential([L, 0.5], angles=0.4)),
    (ot.ExponentialModel(S, [1.0]), rf.Exponential(L)),
    (ot.SquaredExponential(S), rf.SquaredExponential(np.sqrt(2) * L)),
    (ot.MaternModel(S, NU), rf.Matern(L / np.sqrt(2 * NU), NU)),
    (ot.GeneralizedExponential(S, POWER), rf.PoweredExponential(L, POWER)),
    (ot.SphericalModel(S, [1.0], 1.5), rf.Spherical(1.5 * L)),
    (ot.AbsoluteExponential(S), rf.AxisProduct([rf.Exponential(L)] * 2)),
]

ANGLES, SIDES = [0.7, 0.4, -0.3], [0.8, 0.3, 0.1]
turned = rf.Exponential(SIDES, angles=Rotation.from_euler("zyx", ANGLES).as_euler("ZYX"))
lags = np.c_[LAGS, LAGS[::-1, 0]] / 10
expected = gs.Exponential(dim=3, len_scale=SIDES, angles=ANGLES).cov_spatial(lags.T)
assert np.allclose(turned.matrix(lags, [[0, 0, 0]])[:, 0], expected, rtol=0, atol=1e-10)

for peer, kernel in PAIRS:
    if isinstance(peer, gs.CovModel):
        theirs = peer.cov_spatial(LAGS.T)
    else:
        theirs = [peer.computeAsScalar(lag.tolist()) for lag in LAGS]
    error = np.abs(np.asarray(kernel.matrix(LAGS, [[0, 0]]))[:, 0] - theirs).max()
    print(f"{type(peer).__module__.split('.')[0]} {type(peer).__name__}: {error:.0e}")
    assert error < 1e-10
