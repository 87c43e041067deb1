"""Read Parquet files."""

import pandas as pd

from effmod.files._stored import Request, Stored, require, stored_frame


def read_parquet(request: Request) -> Stored:
    with require("pyarrow.parquet", "Reading Parquet files").ParquetFile(request.path) as file:
        # Whole numbers with gaps come as objects, because floats would merge long ids.
        frame = file.read().to_pandas(integer_object_nulls=True)
    levels = {n: frame.index.get_level_values(n) for n in frame.index.names if n is not None}
    named = [
        n for n, level in levels.items() if n not in frame or not level.equals(pd.Index(frame[n]))
    ]
    return stored_frame(frame.reset_index(named, allow_duplicates=True) if named else frame)
