"""Generated models that look for a wrong log evidence which `sample` calls reliable.

`python -m tests.generated --count 300` runs a study. `case(number)` gives one model to debug, and
`trial(number)` fits and judges it.
"""

from tests.generated.cases import case
from tests.generated.families import FAMILIES
from tests.generated.trials import trial

__all__ = ["FAMILIES", "case", "trial"]
