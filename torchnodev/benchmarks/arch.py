"""The 15 continuous-time closed loops of ARCH-COMP's category AINNCS, as set for 2024 and 2025.

The problems are the work of the competition's organisers and entrants:
github.com/verivital/ARCH-COMP2025. Its networks state no licence, and are not part of TorchNODEV.
The boxes and properties are in the configs arch_*.yaml. States count from 1, as they do there.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, cos, nn, sin

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion
from torchnodev.nn.closed_loop import ClosedLoop
from torchnodev.nn.disturbance import Disturbance
from torchnodev.nn.onnx.loading import load_onnx

Triple = tuple[Tensor, Tensor, Tensor]


def cruise_control(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """Position, speed and acceleration of a car that brakes, then of the one that follows it."""
    _, x2, x3, _, x5, x6 = x.unbind(-1)
    lead = -2 * x3 - 4 - 0.0001 * x2**2
    ego = -2 * x6 + 2 * u[..., 0] - 0.0001 * x5**2
    return torch.stack([x2, x3, lead, x5, x6, ego], -1)


def tora(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """A translational oscillator with a rotational actuator."""
    x1, x2, x3, x4 = x.unbind(-1)
    return torch.stack([x2, -x1 + 0.1 * sin(x3), x4, u[..., 0]], -1)


def unicycle(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """Position, heading and speed. The fifth state is a constant disturbance."""
    _, _, x3, x4, w = x.unbind(-1)
    rates = [x4 * cos(x3), x4 * sin(x3), u[..., 1], u[..., 0] + w, torch.zeros_like(w)]
    return torch.stack(rates, -1)


class DisturbedUnicycle(nn.Module):
    """The unicycle's first four states, with a disturbance that varies freely in time."""

    def __init__(self) -> None:
        super().__init__()
        self.disturbance = Disturbance([-0.0001], [0.0001])

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        w = self.disturbance(t).expand_as(x[..., :1])
        return unicycle(t, torch.cat([x, w], -1), u)[..., :4]


def single_pendulum(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    x1, x2 = x.unbind(-1)
    return torch.stack([x2, 2 * sin(x1) + 8 * u[..., 0]], -1)


def double_pendulum(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    x1, x2, x3, x4 = x.unbind(-1)
    s, c = sin(x1 - x2), cos(x1 - x2)
    a = 8 * u[..., 0] + 4 * sin(x1) - s * x4**2
    b = 8 * u[..., 1] + 2 * sin(x2) + s * x3**2
    determinant = 2 - c**2
    return torch.stack([x3, x4, (a - c * b) / determinant, (2 * b - c * a) / determinant], -1)


def _rigid_body(speeds: Triple, angles: Triple, rates: Triple) -> tuple[Triple, Triple, Triple]:
    """In the world's axes, the velocity and the angles' rates; in the body's, the direction down.

    `speeds` (u, v, w) and `rates` (p, q, r) are in the body's axes. `angles` is (roll, pitch, yaw).
    """
    (u, v, w), (p, q, r) = speeds, rates
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = (
        map(sin, angles),
        map(cos, angles),
    )
    v, w = cos_roll * v - sin_roll * w, sin_roll * v + cos_roll * w
    u, w = cos_pitch * u + sin_pitch * w, cos_pitch * w - sin_pitch * u
    velocity = cos_yaw * u - sin_yaw * v, sin_yaw * u + cos_yaw * v, w
    yawing = (q * sin_roll + r * cos_roll) / cos_pitch
    turning = p + yawing * sin_pitch, q * cos_roll - r * sin_roll, yawing
    return velocity, turning, (-sin_pitch, cos_pitch * sin_roll, cos_pitch * cos_roll)


def airplane(t: Tensor, x: Tensor, control: Tensor) -> Tensor:
    """The state is (x, y, z, u, v, w, φ, θ, ψ, r, p, q). Forces and moments control it."""
    _, _, _, u, v, w, roll, pitch, yaw, r, p, q = x.unbind(-1)
    fx, fy, fz, mx, my, mz = control.unbind(-1)
    velocity, turning, down = _rigid_body((u, v, w), (roll, pitch, yaw), (p, q, r))
    du = fx + down[0] + r * v - q * w
    dv = fy + down[1] + p * w - r * u
    dw = fz + down[2] + q * u - p * v
    return torch.stack([*velocity, du, dv, dw, *turning, mz, mx, my], -1)


def quadrotor(t: Tensor, x: Tensor, control: Tensor) -> Tensor:
    """The state is (north, east, height, u, v, w, φ, θ, ψ, p, q, r)."""
    _, _, _, u, v, w, roll, pitch, yaw, p, q, r = x.unbind(-1)
    c1, c2, c3 = control.unbind(-1)
    (north, east, sinking), turning, down = _rigid_body((u, v, w), (roll, pitch, yaw), (p, q, r))
    g = 9.81
    du = r * v - q * w + g * down[0]
    dv = p * w - r * u + g * down[1]
    dw = q * u - p * v + g * down[2] - g - c1 / 1.4
    dp, dq = (c2 - 0.05 * q * r) / 0.054, (c3 + 0.05 * p * r) / 0.054
    rates = [north, east, -sinking, du, dv, dw, *turning, dp, dq, torch.zeros_like(r)]
    return torch.stack(rates, -1)


def attitude(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """A rigid body's angular velocity, and its Rodrigues parameters."""
    x1, x2, x3, x4, x5, x6 = x.unbind(-1)
    m = (x4**2 + x5**2 + x6**2) * (x1 + x2 + x3)
    rates = [
        (u[..., 0] + x2 * x3) / 4,
        (u[..., 1] - 3 * x1 * x3) / 2,
        u[..., 2] + 2 * x1 * x2,
        (m + x1 + x5 * x3 - x6 * x2) / 2,
        (m + x2 + x6 * x1 - x4 * x3) / 2,
        (m + x3 + x4 * x2 - x5 * x1) / 2,
    ]
    return torch.stack(rates, -1)


MEAN_MOTION = 0.001027  # Of the orbit, in radians a second.


def docking(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """Position and velocity of a spacecraft of 12 kg, relative to the one that it docks with."""
    x1, _, x3, x4 = x.unbind(-1)
    n = MEAN_MOTION
    radial, along = 3 * n**2 * x1 + 2 * n * x4 + u[..., 0] / 12, -2 * n * x3 + u[..., 1] / 12
    return torch.stack([x3, x4, radial, along], -1)


def docking_speed_margin(x: Tensor) -> Tensor:
    """How far the speed is below its limit, which falls with the distance."""
    distance, speed = x[..., :2].norm(dim=-1), x[..., 2:].norm(dim=-1)
    return 0.2 + 2 * MEAN_MOTION * distance - speed


def navigation(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """Position, speed and heading of a robot."""
    _, _, x3, x4 = x.unbind(-1)
    return torch.stack([x3 * cos(x4), x3 * sin(x4), u[..., 0], u[..., 1]], -1)


def cartpole(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    _, x2, x3, x4 = x.unbind(-1)
    push = 2 * u[..., 0]
    swing = (0.08 * 0.41 * (9.8 * sin(x3) - push * cos(x3)) - 0.0021 * x4) / 0.0105
    return torch.stack([x2, push, x4, swing], -1)


class Controller(nn.Module):
    """u = scale · network(features(x)) + offset."""

    def __init__(
        self,
        network: nn.Module,
        features: Callable[[Tensor], Tensor] | None = None,
        scale: float = 1,
        offset: float = 0,
    ) -> None:
        super().__init__()
        self.network, self.features, self.scale, self.offset = network, features, scale, offset

    def forward(self, x: Tensor) -> Tensor:
        output = self.network(x if self.features is None else self.features(x))
        return self.scale * output + self.offset


def _cruise_features(x: Tensor) -> Tensor:
    """The set speed, the time gap, the follower's speed, the distance and the relative speed."""
    settings = x.new_tensor([30, 1.4]).expand(*x.shape[:-1], 2)
    return torch.cat([settings, x[..., 4:5], x[..., 0:2] - x[..., 3:5]], -1)


def _first_four(x: Tensor) -> Tensor:
    return x[..., :4]


class Instance(NamedTuple):
    """`file` is the network's place in the competition's folder `benchmarks`, if it is in ONNX."""

    plant: Callable[..., Tensor]
    period: float
    steps: int
    file: str | None
    controller: Callable[[nn.Module], nn.Module] = lambda network: network


_PENDULUMS = "Double_Pendulum/controller_double_pendulum"
INSTANCES = {
    "acc": Instance(
        cruise_control,
        0.1,
        50,
        "ACC/controller_5_20.onnx",
        partial(Controller, features=_cruise_features),
    ),
    "tora_remain": Instance(
        tora, 1, 20, "Benchmark9-Tora/controllerTora.onnx", partial(Controller, offset=-10)
    ),
    "tora_tanh": Instance(tora, 0.5, 10, None, partial(Controller, scale=11)),
    "tora_sigmoid": Instance(tora, 0.5, 10, None, partial(Controller, scale=11)),
    "unicycle": Instance(
        unicycle,
        0.2,
        50,
        "Benchmark10-Unicycle/controllerB.onnx",
        partial(Controller, features=_first_four, offset=-20),
    ),
    "single_pendulum": Instance(
        single_pendulum, 0.05, 20, "Single_Pendulum/controller_single_pendulum.onnx"
    ),
    "double_pendulum_less": Instance(double_pendulum, 0.05, 20, f"{_PENDULUMS}_less_robust.onnx"),
    "double_pendulum_more": Instance(double_pendulum, 0.02, 20, f"{_PENDULUMS}_more_robust.onnx"),
    "airplane": Instance(airplane, 0.1, 20, "Airplane/controller_airplane.onnx"),
    "attitude": Instance(attitude, 0.1, 30, "Attitude-Control/attitude_control_3_64_torch.onnx"),
    "quad": Instance(quadrotor, 0.1, 50, "QUAD/quad_controller_3_64_torch.onnx"),
    "docking": Instance(docking, 1, 40, "Docking/model.onnx"),
    "nav_standard": Instance(navigation, 0.2, 30, "NAV/networks/nn-nav-point.onnx"),
    "nav_robust": Instance(navigation, 0.2, 30, "NAV/networks/nn-nav-set.onnx"),
    "cartpole": Instance(cartpole, 0.02, 500, "CartPole/model.onnx"),
}


def closed_loop(instance: str, folder: str | None = None, steps: int | None = None) -> ClosedLoop:
    """An instance in float64, over its own horizon or over `steps` periods.

    `folder` holds the network as INSTANCE.onnx, or is a copy of the competition's repository.
    """
    if instance not in INSTANCES:
        raise SpecificationError(
            f"ARCH-COMP has no instance {instance!r}.{suggestion(instance, INSTANCES)} "
            f"It has {', '.join(INSTANCES)}."
        )
    plant, period, horizon, _, controller = INSTANCES[instance]
    network = load_onnx(_network_file(instance, folder)).double()
    return ClosedLoop(plant, controller(network), period, horizon if steps is None else steps)


def disturbed_unicycle(folder: str | None = None, steps: int | None = None) -> ClosedLoop:
    """The instance `unicycle`, with its disturbance as a signal and not as a state."""
    loop = closed_loop("unicycle", folder, steps)
    return ClosedLoop(DisturbedUnicycle(), loop.controller, loop.period, loop.steps).double()


def _network_file(instance: str, folder: str | None) -> Path:
    own, theirs = f"{instance}.onnx", INSTANCES[instance].file
    if folder is not None:
        for name in [own, theirs, f"benchmarks/{theirs}"] if theirs else [own]:
            if (path := Path(folder).expanduser() / name).is_file():
                return path
    if theirs:
        source = (
            f"Clone github.com/verivital/ARCH-COMP2025, or save its benchmarks/{theirs} as {own}"
        )
    else:
        source = (
            "The competition has it as text only. Take its ONNX form from "
            f"github.com/Verified-Intelligence/CROWN-Reach and save it as {own}"
        )
    fault = "is not part of TorchNODEV" if folder is None else f"is not in {folder}"
    raise SpecificationError(
        f"The network of {instance} {fault}. {source}, and name the folder with "
        "--model.init_args.folder FOLDER."
    )
