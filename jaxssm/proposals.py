"""How the particles of `Particle(n, proposal)` move.

Every proposal gives an unbiased likelihood of the same model. They differ in its variance: the more a move
knows of the next observation, the more even the weights, and the fewer particles are needed.
"""

from ._methods.laplace.proposal import Laplace
from ._methods.particle.bridges import ModifiedBridge, Pedersen, RegularizedBridge, ResidualBridge
from ._methods.particle.full_information import FullInformation
from ._methods.particle.guided import Auxiliary, Guided
from ._methods.particle.proposal import AbstractProposal, Bootstrap

__all__ = [
    "AbstractProposal",
    "Auxiliary",
    "Bootstrap",
    "FullInformation",
    "Guided",
    "Laplace",
    "ModifiedBridge",
    "Pedersen",
    "RegularizedBridge",
    "ResidualBridge",
]
