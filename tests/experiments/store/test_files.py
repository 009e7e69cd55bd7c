import io
import threading

import pyarrow as pa
import pyarrow.parquet as pq

from evcoord.experiments.store.files import RunFiles


def test_a_table_is_read_by_the_calling_thread_alone(tmp_path, monkeypatch):
    """A thread of Arrow's that still holds a Python file when a command ends aborts the interpreter."""
    readers = set()

    class Watched(io.FileIO):
        def read(self, *size):
            readers.add(threading.get_ident())
            return super().read(*size)

    # Larger than the tail that is read with the footer.
    pq.write_table(pa.table({"seq": range(100_000)}), tmp_path / "events.parquet")
    monkeypatch.setattr(RunFiles, "open", lambda files, name: Watched(files.folder / name))
    assert RunFiles(tmp_path).table("events").num_rows == 100_000
    assert readers == {threading.get_ident()}
