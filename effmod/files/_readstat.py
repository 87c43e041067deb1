"""Read Stata, SAS and SPSS files."""

import numpy as np

from effmod.files._stored import Request, Stored, require, stored_frame


def read_readstat(request: Request, kind: str) -> Stored:
    path, _, encoding, _ = request
    library = require("pyreadstat", f"Reading {kind} files")
    suffix = path.suffix.lower()[1:]
    reader = getattr(library, "read_" + {"xpt": "xport", "zsav": "sav"}.get(suffix, suffix))
    frame, meta = reader(str(path), **({"encoding": encoding} if encoding else {}))
    single = [name for name, stored in meta.readstat_variable_types.items() if stored == "float"]
    narrow = {name: np.float32 for name in single if frame[name].dtype == np.float64}
    return stored_frame(frame.astype(narrow), meta.variable_value_labels)
