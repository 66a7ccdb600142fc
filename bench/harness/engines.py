"""Hither on the engines of a cluster: Ceph's S3 gateway, PostgreSQL, and one server or several."""

import hashlib
import itertools
import json
import re
import secrets
import shutil
import urllib.parse
from pathlib import Path
from typing import TypedDict, cast
from xml.etree import ElementTree

from .processes import ROOT, Failure, Process, Word, run, wait_for
from .systems import SERVER, Hither, System

GATEWAY_PORT = 7480
FIRST_SERVER_PORT = 7400
FIRST_DATABASE_PORT = 5432
AS_POSTGRES = ("setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "env", "-C", "/")


def postgres_program(name: str) -> Path:
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), key=lambda path: float(path.parts[-3]))
    return found[-1] if found else Path(name)


class Site(System):
    """The link, and what is too slow to make for each measurement: the gateway, and an empty database."""

    def start(self) -> None:
        self.root.chmod(0o711)  # PostgreSQL does not run as root.
        shutil.chown(self.data, "postgres", "postgres")
        run(*AS_POSTGRES, postgres_program("initdb"), "--no-sync", "--auth=trust", "--username=hither",
            self.data)
        # Its daemons end with the host.
        printed = self.on("server", ROOT / "scripts/s3-server", "start", self.root / "gateway", GATEWAY_PORT,
                          variables={"BIND": SERVER})
        self.aws: dict[str, str] = dict(re.findall(r"^export (AWS_\w+)=(\S+)$", printed, re.MULTILINE))
        self.database_ports = itertools.count(FIRST_DATABASE_PORT)

    def _ask_gateway(self, method: str, target: str) -> str:
        aws = self.aws
        return self.on("server", "curl", "--silent", "--show-error", "--fail-with-body", "--max-time", 30,
                       "--aws-sigv4", f"aws:amz:{aws['AWS_DEFAULT_REGION']}:s3",
                       "--user", f"{aws['AWS_ACCESS_KEY_ID']}:{aws['AWS_SECRET_ACCESS_KEY']}",
                       "--header", f"x-amz-content-sha256: {hashlib.sha256().hexdigest()}",
                       "--request", method, f"{aws['AWS_ENDPOINT_URL']}/{target}")

    def make_bucket(self, bucket: str) -> None:
        self._ask_gateway("PUT", bucket)

    def list_bucket(self, bucket: str) -> set[str]:
        names: set[str] = set()
        while True:
            after = f"&start-after={urllib.parse.quote(max(names), safe='')}" if names else ""
            page = ElementTree.fromstring(self._ask_gateway("GET", f"{bucket}?list-type=2{after}"))
            names.update(key.text or "" for key in page.iterfind("{*}Contents/{*}Key"))
            if page.findtext("{*}IsTruncated") != "true":
                return names


class Database:
    """One PostgreSQL server, with its default and so durable settings."""

    def __init__(self, owner: System, site: Site, *settings: str, standby: bool = False) -> None:
        self.owner, self.port = owner, next(site.database_ports)
        folder = owner.root / f"postgres-{self.port}"
        run("cp", "-a", site.data, folder)
        if standby:
            run(*AS_POSTGRES, "touch", folder / "standby.signal")
        run("sync", "-f", folder)
        settings += ("listen_addresses=127.0.0.1", f"port={self.port}", "unix_socket_directories=",
                     "dynamic_shared_memory_type=mmap")
        # With namespaces of its own, a kill takes all of its processes at once and leaves no shared memory.
        self.process = owner.spawn("server", "unshare", "--pid", "--ipc", "--fork", *AS_POSTGRES,
                                   postgres_program("postgres"), "-D", folder,
                                   *(f"--{setting}" for setting in settings), log_name=folder.name)
        wait_for("PostgreSQL", lambda: self.ask("select 1"))

    def ask(self, query: str) -> str:
        url = f"postgresql://hither@127.0.0.1:{self.port}/postgres"
        return self.owner.on("server", postgres_program("psql"), "--no-psqlrc", "--tuples-only", "--no-align",
                             "--command", query, url).strip()


class ListedVolume(TypedDict):
    name: str
    server: str
    connected_sessions: int


class Cluster(Hither):
    """Servers with their default settings on a new database and a new bucket, inside
    `with cluster.running_beside(site)`. Only the servers have the bucket's keys."""

    VOLUME = "work"

    def __init__(self, site: Site, servers: int = 1, standby: bool = False, encrypt: bool = False,
                 client_host: str = "client") -> None:
        super().__init__(client_host)
        self.site, self.server_count, self.has_standby, self.encrypt = site, servers, standby, encrypt
        self.servers: dict[str, Process] = {}  # By address, as are their folders.
        self.folders: dict[str, Path] = {}

    def start(self) -> None:
        self.root.chmod(0o711)
        self.bucket = f"bench-{secrets.token_hex(4)}"
        self.site.make_bucket(self.bucket)
        self.databases = self._start_pair() if self.has_standby else [Database(self, self.site)]
        for index in range(self.server_count):
            self._start_server(index)
        self.administer("volume", "create", self.VOLUME, *(["--encrypt"] if self.encrypt else []))
        if self.databases[0].ask("select count(*) from pg_stat_user_tables") == "0":
            raise Failure("the server keeps nothing in PostgreSQL")

    def _start_pair(self) -> list[Database]:
        primary = Database(self, self.site, "synchronous_standby_names=*")
        source = f"host=127.0.0.1 port={primary.port} user=hither"
        standby = Database(self, self.site, f"primary_conninfo={source}", standby=True)
        wait_for("the standby", lambda: primary.ask("select sync_state from pg_stat_replication") == "sync")
        return [primary, standby]

    def _start_server(self, index: int) -> None:
        address = f"{SERVER}:{FIRST_SERVER_PORT + index}"
        hosts = ",".join(f"127.0.0.1:{database.port}" for database in self.databases)
        self.data = self.folders[address] = self.root / f"server-{index}"
        self.server = self.servers[address] = self.spawn(
            "server", self.PROGRAM, "serve", "--data", self.data, "--listen", address,
            "--meta", f"postgresql://hither@{hosts}/postgres", "--objects", f"s3://{self.bucket}/hither",
            variables=self.site.aws, log_name=self.data.name)
        wait_for("the server", lambda: self.server.has_ended() or self.administer("volume", "list"))
        if self.server.has_ended():
            raise Failure(f"the server on {address} did not start")

    def administer(self, *words: Word) -> str:
        """Through the server whose folder is `data`."""
        return run(self.PROGRAM, *words, "--data", self.data, patience_s=120)

    def volume(self) -> ListedVolume:
        listed = cast(list[ListedVolume], json.loads(self.administer("volume", "list", "--json")))
        return next(volume for volume in listed if volume["name"] == self.VOLUME)

    def invite(self, *flags: Word) -> str:
        return super().invite("--volume", self.VOLUME, *flags)

    def home(self, client: str) -> dict[str, str]:
        return super().home(client) | ({"HITHER_PASSPHRASE": "only for a benchmark"} if self.encrypt else {})

    def objects(self) -> set[str]:
        return self.site.list_bucket(self.bucket)
