"""Certificate files, and the trust list that decides which server is the real one."""

from contextlib import suppress
from datetime import datetime
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from feederscope.errors import InputError

_CERTIFICATE_SUFFIXES = (".pem", ".der", ".crt", ".cer")


class Identity(NamedTuple):
    """Our application's certificate and key, in DER, and the URI that the certificate names."""

    certificate: bytes
    key: bytes
    uri: str

    @classmethod
    def read(cls, cert_file: Path, key_file: Path, password: str | None) -> Self:
        certificate, data = _certificates(cert_file)[0], _bytes(key_file)
        load = (
            serialization.load_pem_private_key
            if _is_pem(data)
            else serialization.load_der_private_key
        )
        try:
            key = load(data, password.encode() if password else None)
        except (ValueError, TypeError):
            raise InputError(f"{key_file}: is no private key, or key_password is wrong") from None
        if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise InputError(f"{key_file}: is not the RSA key of {cert_file}")
        if not (
            uris := _other_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)
        ):
            raise InputError(f"{cert_file}: needs the application's URI as a subjectAltName")
        der = serialization.Encoding.DER
        plain = key.private_bytes(
            der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return cls(certificate.public_bytes(der), plain, uris[0])


class TrustList(NamedTuple):
    certificates: list[x509.Certificate]
    revocations: list[x509.CertificateRevocationList]

    @classmethod
    def read(cls, path: Path) -> Self:
        """One file of certificates, or a folder of certificates and `.crl` files."""
        if not path.is_dir():
            return cls(_certificates(path), [])
        files = sorted(path.iterdir())
        trusted = [each for each in files if each.suffix.lower() in _CERTIFICATE_SUFFIXES]
        return cls(
            [certificate for file in trusted for certificate in _certificates(file)],
            [_revocations(file) for file in files if file.suffix.lower() == ".crl"],
        )

    def objection(self, server: x509.Certificate, host: str, now: datetime) -> str | None:
        """Why the server is not trusted. It is if listed itself, or vouched for by an authority."""
        if not _is_current(server, now):
            return "has expired, or is not yet valid"
        for revoked in self.revocations:
            entry = revoked.get_revoked_certificate_by_serial_number(server.serial_number)
            if entry is not None and revoked.issuer == server.issuer:
                return "has been revoked"
        if server in self.certificates:
            return None
        if not any(
            _has_issued(each, server) and _is_current(each, now) for each in self.certificates
        ):
            fingerprint = server.fingerprint(hashes.SHA256()).hex(":")
            return f"is not in the trust list; its SHA-256 is {fingerprint}"
        # An authority signs for many machines, so the certificate must name this one.
        return None if _names(server, host) else f"is not for the host {host}"


def _is_current(certificate: x509.Certificate, now: datetime) -> bool:
    return certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc


def _has_issued(authority: x509.Certificate, server: x509.Certificate) -> bool:
    try:
        server.verify_directly_issued_by(authority)
        return authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False


def _names(certificate: x509.Certificate, host: str) -> bool:
    names = _other_names(certificate)
    with suppress(ValueError):
        if ip_address(host) in names.get_values_for_type(x509.IPAddress):
            return True
    return host.lower() in map(str.lower, names.get_values_for_type(x509.DNSName))


def _other_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def _certificates(path: Path) -> list[x509.Certificate]:
    data = _bytes(path)
    try:
        if _is_pem(data):
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise InputError(f"{path}: is not a certificate in PEM or DER") from None


def _revocations(path: Path) -> x509.CertificateRevocationList:
    data = _bytes(path)
    try:
        return x509.load_pem_x509_crl(data) if _is_pem(data) else x509.load_der_x509_crl(data)
    except ValueError:
        raise InputError(f"{path}: is not a revocation list in PEM or DER") from None


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
