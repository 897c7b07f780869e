"""From a term as it was written to its structure. The parser's names are in `data/notation.py`."""

from collections.abc import Callable, Sequence

from pmhmc.data.latent_terms import LatentTerm
from pmhmc.data.relations import Matrices
from pmhmc.data.syntax import function_of
from pmhmc.errors import InputError
from pmhmc.models.structures.areas import Areas
from pmhmc.models.structures.levels import Levels
from pmhmc.models.structures.memberships import Memberships
from pmhmc.models.structures.patterns import CompoundSymmetry, Toeplitz
from pmhmc.models.structures.processes import GaussianProcess
from pmhmc.models.structures.relatives import Relatives
from pmhmc.models.structures.series import Autoregression, OrnsteinUhlenbeck, Residuals
from pmhmc.models.structures.splines import Spline
from pmhmc.models.structures.structure import Structure
from pmhmc.models.structures.walks import Walk

READERS: dict[str | None, Callable[[LatentTerm, Matrices], Sequence[Structure]]] = {
    None: Levels.read,
    "gr": Relatives.read,
    "mm": Memberships.read,
    "cs": CompoundSymmetry.read,
    "toep": Toeplitz.read,
    "ar1": Autoregression.read,
    "ou": OrnsteinUhlenbeck.read,
    "ar": Residuals.read,
    "rw1": Walk.read,
    "rw2": Walk.read,
    "bym2": Areas.read,
    "icar": Areas.read,
    "s": Spline.read,
    "gp": GaussianProcess.read,
}


class Reader:
    """Makes structures of a model's terms, with the argument `matrices`."""

    def __init__(self, matrices: object) -> None:
        self.matrices, self._names = Matrices(matrices), set[str]()

    def __call__(self, term: LatentTerm) -> list[Structure]:
        structures = READERS[function_of(term.call)](term, self.matrices)
        for name in (each.name for each in structures):
            if name in self._names:
                raise InputError(f"The formula has two terms called {name}. Keep one.")
            self._names.add(name)
        return list(structures)
