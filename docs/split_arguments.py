"""Lists the arguments that a docstring describes together one by one, for the reference.

Otherwise griffe gives them all the type and the default of the first. It would also take the first
of some choices for the default.
"""

import re

import griffe

_TOGETHER = re.compile(r"^(\w+(?:, \w+)+)( : .*)?\n((?:    .*(?:\n|$))*)", re.MULTILINE)
_CHOICES = re.compile(r"^(\w+ : )\{(.*?)\}", re.MULTILINE)


def _apart(found):
    kind, description = found[2] or "", found[3]
    return "".join(f"{name}{kind}\n{description}" for name in found[1].split(", "))


class SplitArguments(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = _TOGETHER.sub(_apart, obj.docstring.value + "\n").rstrip()
            obj.docstring.value = _CHOICES.sub(r"\1one of \2", text)
