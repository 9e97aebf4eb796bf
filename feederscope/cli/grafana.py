"""The commands that install the Grafana dashboards."""

import argparse
from pathlib import Path


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "install the Grafana dashboards"
    grafana = commands.add_parser("grafana", help=about, description=about)
    actions = grafana.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "write the dashboards and a data source as provisioning files"
    write = actions.add_parser("write", help=about, description=about)
    write.add_argument("folder", metavar="DIR", type=Path)
    write.set_defaults(run=_write)

    about = "send the dashboards to a Grafana server, with the token in GRAFANA_TOKEN"
    push = actions.add_parser("push", help=about, description=about)
    push.add_argument("url", metavar="URL", help="such as https://grafana.example:3000")
    push.add_argument("--token-file", metavar="FILE", type=Path, help="read the token from this")
    push.add_argument(
        "--datasource", metavar="UID", default="feederscope", help="the InfluxDB data source"
    )
    push.set_defaults(run=_push)


def _write(arguments: argparse.Namespace) -> int:
    from feederscope.adapters.grafana.install import write_provisioning

    print(f"Wrote {len(write_provisioning(arguments.folder))} files in {arguments.folder}.")
    return 0


def _push(arguments: argparse.Namespace) -> int:
    from feederscope.adapters.grafana.install import push
    from feederscope.adapters.settings import Secret

    path = arguments.token_file
    token = (Secret(file=path) if path else Secret(env="GRAFANA_TOKEN")).reveal()
    for title in push(arguments.url, token, arguments.datasource):
        print(f"Pushed {title}")
    return 0
