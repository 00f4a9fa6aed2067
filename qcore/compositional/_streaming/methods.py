"""The streaming methods, by the names that `method=` takes."""

from typing import Any

from qcore.compositional._streaming.adaptive import Adaptive
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.nasa import Asa, Nasa
from qcore.compositional._streaming.scgd import Scgd

METHODS: dict[str, type[Method[Any]]] = {
    method.name: method for method in (Adaptive, Scgd, Nasa, Asa)
}

#: What "auto" means for a problem too large for the sample-average method, and meant for any tuner
#: in the first release.
DEFAULT_METHOD = Adaptive.name
