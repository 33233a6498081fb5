"""One reader for every kind of table. It gives named columns in batches, and does not interpret them.

`content.open_content` opens a file or a pipe and undoes its compression. Only two forms are then read
directly, both in bounded memory: text (`delimited`, over `text`) and NumPy's files (`arrays`). Every other
form is first converted to one of those two in memory: JSON by `nested`, LabVIEW by `lvm`, and Excel, Parquet,
HDF5 and MATLAB by `libraries`, which `containers` runs in a process of its own.

Either way the result is a `table.Table`. Callers make sense of its cells with `cells` and `values`.
"""
