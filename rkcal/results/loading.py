"""Open a stored result."""

import os
from pathlib import Path
from typing import Any

from rkcal.results.consistency import same_f
from rkcal.results.result import Result
from rkcal.storage.files import read_result
from rkcal.storage.state import Functions, missing_functions, posterior_from
from rkcal.storage.upgrades import upgraded


def load(path: "str | os.PathLike[str]", *, f: Any = None, trend: Any = None, kernel: Any = None) -> Result:
    """Open a result from `Result.save`.

    Functions are never stored, so hand back any that the model had; each is checked against stored values.
    Without them the result still gives `eta`, `summary` and `idata`. An emulator is stored whole, unless
    its own kriging had a function as its kernel or trend: then pass it as `f`.
    """
    stored = read_result(Path(path).expanduser())
    functions = Functions(f, trend, kernel)
    try:
        state = upgraded(stored.state, stored.version)
        posterior = posterior_from(state, functions)
    except (KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    if f is not None and not same_f(posterior):
        raise ValueError(
            f"f is not the function that {path} was calibrated with: it gives other values. Pass the original, "
            "or leave f out to read the summary and the draws."
        )
    return Result._loaded(posterior, stored.groups, missing_functions(state, functions))
