"""The network that a study command works on."""

import argparse
from dataclasses import replace

import numpy as np

from feederscope.errors import InputError
from feederscope.network.model.network import Network
from feederscope.numerics.graphs import components
from feederscope.powerflow.profiles import at_hour
from feederscope.readers import read_network


def read_study_network(arguments: argparse.Namespace) -> Network:
    """The network that a study's arguments name, with their DERs and spectra, at their hour."""
    given = vars(arguments)
    if arguments.hour is not None and given.get("shapes"):
        raise InputError("--hour fixes the loads at one hour, and --shapes moves them; give one")
    _start_numba()
    network = read_network(
        arguments.network, arguments.ders, given.get("spectra"), arguments.corrections
    )
    if arguments.hour is None:
        return network
    if any(device.shape for device in network.devices()):
        note = f"loads and DERs are at hour {arguments.hour:g} of their shapes"
    else:
        note = "no load or DER has a shape, so --hour changes no power"
    notes = [each for each in network.notes if "--hour" not in each]  # that advice is now taken
    return replace(at_hour(network, arguments.hour), notes=(*notes, note))


def _start_numba() -> None:
    """The first call of any kernel takes 0.05 s. Make it while a script's reader is at work."""
    no_edges = np.zeros(0, np.int64)
    components(no_edges, no_edges, 0)
