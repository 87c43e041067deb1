"""Read Parquet files."""

from effmod.files._stored import Request, Stored, require, stored_frame


def read_parquet(request: Request) -> Stored:
    with require("pyarrow.parquet", "Reading Parquet files").ParquetFile(request.path) as file:
        # Whole numbers with gaps come as objects, because floats would merge long ids.
        frame = file.read().to_pandas(integer_object_nulls=True)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return stored_frame(frame.reset_index(named) if named else frame)
