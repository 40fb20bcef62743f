"""The two forms of a stack. They stand apart so that a configuration loads no back end."""

from typing import Literal

Form = Literal["gather", "scatter"]
