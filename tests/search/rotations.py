"""Claims about a rotation, whose trajectories have a closed form."""

import math

from torchdiffeq import odeint

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.problems import rotation
from torchnodev import Always, Inside

INF = math.inf


def rotating(*times, pick=-1, **options):
    return lambda x: odeint(rotation, x, tensor(times), **options)[pick]


def below(height, window=None):
    return Always(Inside(upper=[INF, height]), window)


def verify(model, box, property, **options):
    return nv.verify(model, box, property, **{"max_iterations": 30} | options)
