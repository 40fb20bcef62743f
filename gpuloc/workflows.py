"""The released import paths of the types that `gpuloc.load_config` returns."""

import sys

from gpuloc import config
from gpuloc.config import root, section

for _module in (config, root, section):
    sys.modules[_module.__name__.replace("gpuloc", __name__, 1)] = _module
