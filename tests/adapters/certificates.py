"""Certificates made by OpenSSL, as the manual makes them."""

import subprocess

from tests.adapters.peers import program

USES = "digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"


def certify(folder, name, issuer=None, password=None, host="IP:127.0.0.1"):
    """Writes NAME.pem and NAME.key, and gives the first."""
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-days", "30"]
    command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
    command += ["-addext", f"subjectAltName=URI:urn:test:{name},{host}"]
    command += ["-addext", f"keyUsage={USES}", "-addext", "extendedKeyUsage=clientAuth,serverAuth"]
    command += ["-passout", f"pass:{password}"] if password else ["-noenc"]
    if issuer:
        command += ["-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key"]
        command += ["-addext", "basicConstraints=CA:false"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem"
