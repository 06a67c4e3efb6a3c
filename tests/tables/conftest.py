import pytest

from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.records import read_table
from pyomo_sdasm.tables.sources import Table


@pytest.fixture(scope="session")
def rows_in(tmp_path_factory):
    """Read a text or a file. `inputs` has (lower, upper, unit) by name, and `outputs` a unit."""
    file = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(source, inputs, outputs, **options):
        if isinstance(source, str):
            file.write_text(source, "utf-8")
        lower, upper, units = zip(*inputs.values())
        signature = Signature("f", tuple(inputs), tuple(outputs), lower, upper)
        table = Table(file if isinstance(source, str) else source, **options)
        records, notes = read_table(table, [signature], {"f": dict(zip(inputs, units)) | outputs})
        rows = [(*r.inputs, *(r.outputs or ()), *r.derivatives.values()) for r in records]
        return rows, "\n".join(notes)

    return read
