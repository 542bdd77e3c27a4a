"""Griffe extension: shows a docstring's parameters as a definition list.

Its NumPy parser repeats an entry that covers several parameters, each time with the first's type.
"""

import re

import griffe


class Definitions(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(r"(?m)^(\w+)\n-{4,}$", r"**\1**", obj.docstring.value)
            obj.docstring.value = re.sub(r"(?m)^(\*{0,2}\w[\w, ]*)\n    ", r"\n`\1`\n:   ", text)
