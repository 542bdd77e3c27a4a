from .bundled import catalog as catalog
from .bundled import load as load
