"""Ready problems. Where a problem is a formula, each rank builds only its own rows."""

from gpunep.gallery.formulas import delay, loaded_string
from gpunep.gallery.nlevp import gun
from gpunep.gallery.scattering import dimer, dimer_grid
from gpunep.gallery.settings import settings

__all__ = ["delay", "dimer", "dimer_grid", "gun", "loaded_string", "settings"]
