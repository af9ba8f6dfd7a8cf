"""An exception as one line."""

import re
import sysconfig
import traceback
from pathlib import Path

_NOT_THE_USERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    str(Path(__file__).parents[1]),
    "<frozen",
)
_FLAGS = {"on_error='skip'": "--on-error skip", "batch=True": "--batch"}


def one_line(error: BaseException) -> str:
    """The package's errors speak for themselves. Others get their type, and their place in a user's code."""
    message = " ".join(str(error).split())
    if type(error).__module__ == "ccactors.core.errors":
        for argument, flag in _FLAGS.items():
            message = message.replace(argument, flag)
        return message
    text = "".join(traceback.format_exception(error))  # unlike the frames, it has a worker's part too
    places = [
        f"{function if file.startswith('<') else Path(file).name}, line {line}; "  # sent code has no file
        for file, line, function in re.findall(r'^  File "(.+)", line (\d+), in (.+)', text, re.MULTILINE)
        if not file.startswith(_NOT_THE_USERS)
    ]
    return f"{type(error).__name__}: {message} ({''.join(places[-1:])}--traceback shows more)"
