"""Links: the distribution F of a margin's transformation h. A new one is registered in `LINKS`."""

from mctmstat.model.margins.links.gumbel import Gumbel
from mctmstat.model.margins.links.link import Link
from mctmstat.model.margins.links.logit import Logit
from mctmstat.model.margins.links.probit import Probit

LINKS: dict[str, Link] = {
    "probit": Probit(),
    "logit": Logit(),
    "cloglog": Gumbel(sign=1),
    "loglog": Gumbel(sign=-1),
}
