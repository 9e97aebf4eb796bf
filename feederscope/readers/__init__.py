"""Readers of networks: OpenDSS, CIM, pandapower, MATPOWER, tables, and those built in.

Each is imported when it is needed. So a command can start to read a script before it imports NumPy.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from feederscope.errors import InputError, listed, unknown
from feederscope.readers.builtin import BUILTIN

if TYPE_CHECKING:
    from feederscope.network.model.network import Network


def read_network(
    source: str | Path,
    ders: str | Path | None = None,
    spectra: str | Path | None = None,
    corrections: str | Path | None = None,
) -> "Network":
    """Read a network from a file or a folder, or by the name of a built-in one.

    A file is an OpenDSS script, CIM XML or a zip of it, pandapower's JSON, a MATPOWER case or a
    workbook of tables. A folder holds tables or CIM XML.

    `ders` is a DER table whose rows are added to the network, and `spectra` a table of the
    harmonics that its devices emit. `corrections` is a calibration, as `feederscope calibrate`
    writes it. A built-in name wins over a folder or file of that name, which
    `./name` or a `Path` reaches.
    """
    network = _read(source)
    if ders is not None:
        from feederscope.readers.der_table import add_ders

        network = add_ders(network, Path(ders))
    if spectra is not None:
        from feederscope.readers.spectrum_table import add_spectra

        network = add_spectra(network, Path(spectra))
    if corrections is not None:
        from feederscope.readers.corrections import add_corrections

        network = add_corrections(network, Path(corrections))
    return network


def _read(source: str | Path) -> "Network":
    path, name = Path(source), str(source).lower()
    if name in BUILTIN and (isinstance(source, str) or not path.exists()):
        return BUILTIN[name]()
    try:
        path.stat()
    except OSError as error:
        raise _not_found(path, error) from None
    if _is_cim(path):
        from feederscope.readers.cim import read_cim

        return read_cim(path)
    if path.is_dir() or path.suffix.lower() == ".xlsx":
        from feederscope.readers.tables import read_tables

        return read_tables(path)
    if path.suffix.lower() == ".m":
        from feederscope.readers.matpower import read_matpower

        return read_matpower(path)
    if path.name.lower().endswith((".json", ".json.gz")):
        from feederscope.readers.pandapower import read_pandapower

        return read_pandapower(path)
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: a pickle can run code, so it is not read; save it with to_json")
    if path.suffix.lower() in (".csv", ".parquet", ".toml"):
        raise InputError(
            f"{path}: is not a network; give an OpenDSS script, CIM XML, pandapower's JSON, a "
            "MATPOWER case, or the folder that holds the CSV tables"
        )
    from feederscope.readers.opendss import read_opendss

    return read_opendss(path)


def holds_network(folder: Path) -> bool:
    """Whether a folder holds the tables of a network."""
    return any(file.name.lower().startswith("line_segments.") for file in folder.glob("*"))


def _is_cim(path: Path) -> bool:
    """A folder of tables may also hold a zip of them, so the tables come first."""
    if not path.is_dir():
        return path.suffix.lower() in (".xml", ".rdf", ".zip")
    from feederscope.readers.cim.files import cim_files_in

    return not holds_network(path) and bool(cim_files_in(path))


def _not_found(path: Path, error: OSError) -> InputError:
    if not isinstance(error, FileNotFoundError):
        return InputError(f"{path}: cannot be read: {error.strerror}")
    names = [entry.name for entry in path.parent.glob("*")]
    hint = unknown("network", path.name, [*names, *(BUILTIN if path.parent == Path() else ())])
    return InputError(f"{path}: {hint} (built in: {listed(list(BUILTIN))})")
