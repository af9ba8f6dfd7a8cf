"""An exception as one line."""

import re
import sysconfig
import traceback
from pathlib import Path

_NOT_THE_USERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    str(Path(__file__).parents[1]),
    "<",
)


def one_line(error: BaseException) -> str:
    """The package's errors speak for themselves. Others get their type, and their place in a user's code."""
    message = " ".join(str(error).split())
    if type(error).__module__ == "ccactors.core.errors":
        return message
    # The text has the frames of a worker too, which come first, as the exception's cause.
    text = "".join(traceback.format_exception(error))
    places = re.findall(r'^  File "(.+)", line (\d+)', text, re.MULTILINE)
    users = [
        f"{Path(file).name}, line {line}; " for file, line in places if not file.startswith(_NOT_THE_USERS)
    ]
    return f"{type(error).__name__}: {message} ({''.join(users[-1:])}--traceback shows more)"
