"""What each word of the script language does. A command or option not listed here is skipped."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CIRCUIT_COMMANDS = _words("""
    select enable disable open close calcvoltagebases setkvbase makebuslist reprocessbuses
    makeposseq reduce remove reconductor setloadandgenkv
""")
DRAWING_COMMANDS = _words("buscoords latlongcoords setbusxy interpolate rotate")
REFUSED_COMMANDS = {
    "allocateloads": "is not supported",
    "estimate": "is not supported",
}
DISPLAY_COMMANDS_OF_OTHER_VERSIONS = _words("""
    gis gisstart gisshowbus gisclose fncspublish exportovervoltages closeall
""")

CIRCUIT_OPTIONS = _words("""
    type element class object terminal bus year %growth frequency basefrequency
    defaultbasefrequency loadmodel loadmult genmult allowduplicates voltagebases controlmode
    allocationfactors cfactors numallociterations cktmodel earthmodel longlinecorrection %normal
    keeplist reduceoption keepload zmag zonelock pricesignal
""")

IGNORED_CLASSES = _words("monitor")
CLASSES_THAT_REACH_OUT = _words("""
    loadshape tshape priceshape xycurve growthshape spectrum generator pvsystem storage indmach012
    regcontrol capcontrol relay energymeter
""")
"""The classes with a property that reads or writes a file, or loads a program."""
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
PROGRAM_PROPERTIES = _words("usermodel shaftmodel dynadll")


def writes_a_file(kind: str, name: str, value: str) -> bool:
    if name == "action" and kind != "relay":
        return not (kind == "loadshape" and value.lower().startswith("n"))  # Normalize
    return name == "debugtrace"


def shape_kind(mode: str) -> str | None:
    """Which of an element's shapes a solution mode follows."""
    starts = {"da": "daily", "du": "duty", "y": "yearly"}
    return next((kind for start, kind in starts.items() if mode.lower().startswith(start)), None)
