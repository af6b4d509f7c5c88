"""What tests/data/version_1.kfjax holds, apart from its fits."""

import numpy as np

import kfjax as kf
from kfjax import components as parts


def models():
    return {
        "matrices": kf.StateSpaceModel(
            transition=kf.Free([[0.5, 0.1], [0.0, 0.3]], mask=[[True, True], [False, True]]),
            process_cov=kf.Diagonal(kf.Free([1.0, 2.0], shared=True)),
            observation=np.arange(1.0, 7.0).reshape(3, 1, 2),
            observation_cov=kf.PerStep(np.linspace(1, 2, 4)),
            initial=kf.Before([kf.Gaussian(0.1, 2.0), kf.Diffuse(1)]),
            transition_offset=np.float32([1, 2]),
            observation_offset=0.3,
            control=np.ones((2, 1)),
            feedthrough=[[0.5]],
            cross_cov=[[0.1], [0.0]],
        ),
        "continuous": kf.ContinuousModel(
            drift=-0.5, intensity=kf.Free(1.0), observation=1.0, observation_cov=0.1,
            initial=kf.Stationary(), times=[0.0, 0.5, 2.0, 2.1],
        ),
        "sum": parts.Level(2.0) + parts.Trend(damped=True) + parts.Seasonal(4.5, harmonics=2)
        + parts.Cycle(damped=True) + parts.Regression(np.arange(4.0)) + parts.Noise(name="rest")
        + parts.ARIMA((1, 1, 1), (0, 1, 1, 4), constant=True),
        "vectors": [parts.VAR(2, 1), parts.DynamicFactor(3, 1)],
        "trackers": (parts.ConstantVelocity(2), parts.ConstantAcceleration(1)),
        "plain": {"ids": ["007", "é"], "n": 3, "x": -np.inf, "none": None, "a": np.arange(3)},
    }  # fmt: skip


def non_gaussian_models():
    """What tests/data/version_1_designs.kfjax holds, apart from its fit."""
    noises = [parts.Poisson([1.0, 2.0], draws=8), parts.NegativeBinomial(), parts.Binomial(5)]
    return [parts.Level() + noise for noise in (*noises, parts.StudentT(df=None))]


def learning_models():
    """What tests/data/version_1_learning.kfjax holds."""
    return [
        parts.Matern([0.0, 0.5, 2.0, 2.1], 2.5, 1.5, 0.7) + parts.Noise(0.1),
        parts.LinearDynamicalSystem(3, 2),
        parts.LinearDynamicalSystem(3, 2, inputs=1, diagonal=False, stationary=True),
    ]
