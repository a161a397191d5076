"""The routes of `sample`. docs/methods.md says what each needs."""

from pymc_is.core.auto.routes._given import EXACT, GIVEN_MODE
from pymc_is.core.auto.routes._hamiltonian import HAMILTONIAN
from pymc_is.core.auto.routes._laplace import LAPLACE
from pymc_is.core.auto.routes._leads import LEADS
from pymc_is.core.auto.routes._subset import SUBSET
from pymc_is.core.auto.routes._tempering import TEMPERING

ROUTES = (GIVEN_MODE, EXACT, SUBSET, LEADS, LAPLACE, HAMILTONIAN, TEMPERING)
