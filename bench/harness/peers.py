"""The file systems that Hither is compared with, from Debian. Caches that are off or brief by default are
turned on."""

import json
import uuid
from pathlib import Path

from .processes import Process, Word, pause, run, wait_for
from .systems import CLIENT, SERVER, System


def start_sshd(system: System) -> None:
    for key in ("host", "user"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", system.root / key)
    Path("/run/sshd").mkdir(exist_ok=True)
    system.spawn("server", "/usr/sbin/sshd", "-De", "-f", "/dev/null", "-h", system.root / "host",
                 f"-oListenAddress={SERVER}", f"-oAuthorizedKeysFile={system.root}/user.pub",
                 "-oStrictModes=no", "-oMaxStartups=200", "-oUsePAM=yes", "-oPidFile=none",
                 "-oSubsystem=sftp internal-sftp")
    system.await_port(22)


class Sshfs(System):
    packages = "sshfs"

    def start(self) -> None:
        start_sshd(self)

    def attach(self, client: str, local_fsync: bool) -> Process:
        return self.spawn("client", "sshfs", "-f", "-F", "/dev/null", f"root@{SERVER}:{self.data}",
                          self.path(client), "-o",
                          f"IdentityFile={self.root}/user,IdentitiesOnly=yes,StrictHostKeyChecking=no,"
                          "UserKnownHostsFile=/dev/null,Ciphers=aes128-gcm@openssh.com,auto_cache")


class RcloneWebdav(System):
    """rclone mount with its full disk cache. It has no links, modes, locks or durable fsync."""

    packages = "rclone"

    def start(self) -> None:
        self.spawn("server", "rclone", "--config=", "serve", "webdav", self.data, f"--addr={SERVER}:8080")
        self.await_port(8080)

    def remote(self) -> tuple[str, ...]:
        return ":webdav:", f"--webdav-url=http://{SERVER}:8080"

    def attach(self, client: str, local_fsync: bool) -> Process:
        return self.spawn("client", "rclone", "--config=", "mount", *self.remote(), self.path(client),
                          "--vfs-cache-mode=full", f"--cache-dir={self.root}/cache-{client}",
                          "--transfers=32", "--vfs-write-back=1s", "--attr-timeout=5m",
                          "--rc", "--rc-addr=127.0.0.1:5572", "--rc-no-auth")

    def settle(self, client: str) -> None:
        def drained() -> bool:
            answer = self.on("client", "curl", "-sSf", "-XPOST", "http://127.0.0.1:5572/vfs/stats")
            cache = json.loads(answer)["diskCache"]
            return not cache["uploadsInProgress"] and not cache["uploadsQueued"]
        wait_for("the uploads", drained, 900)


class RcloneSftp(RcloneWebdav):
    """The same over OpenSSH, which has no pacing between requests."""

    def start(self) -> None:
        start_sshd(self)

    def remote(self) -> tuple[str, ...]:
        return (f":sftp:{self.data}", f"--sftp-host={SERVER}", "--sftp-user=root",
                f"--sftp-key-file={self.root}/user", "--sftp-disable-hashcheck", "--sftp-shell-type=none")


class MooseFs(System):
    packages = "moosefs"

    def start(self) -> None:
        common = "WORKING_USER = root\nWORKING_GROUP = root\n"
        (self.data / "chunks").mkdir()
        (self.data / "metadata.mfs").write_text("MFSM NEW")
        (self.root / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
        (self.root / "disks").write_text(f"{self.data}/chunks\n")
        (self.root / "master").write_text(
            f"{common}DATA_PATH = {self.data}\nEXPORTS_FILENAME = {self.root}/exports\n")
        (self.root / "chunk").write_text(
            f"{common}DATA_PATH = {self.root}\nHDD_CONF_FILENAME = {self.root}/disks\n"
            f"MASTER_HOST = {SERVER}\nHDD_FSYNC_BEFORE_CLOSE = 1\n")
        self.spawn("server", "mfsmaster", "-f", "-c", self.root / "master")
        self.await_port(9421)
        self.spawn("server", "mfschunkserver", "-f", "-c", self.root / "chunk")
        self.await_port(9422)
        pause(8)  # The master refuses writes until the chunk server has reported its space.

    def attach(self, client: str, local_fsync: bool) -> Process:
        return self.spawn("client", "mfsmount", "-f", "-H", SERVER, self.path(client), "-o",
                          "mfsattrcacheto=60,mfsentrycacheto=60,mfsdirentrycacheto=60")


CEPH_SETTINGS = """\
[global]
fsid = {fsid}
mon host = v2:{server}:3300
public addr = {server}
cluster addr = {server}
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {data}
crash dir = {data}
admin socket = {data}/$name.$pid.asok
log file = {data}/$name.log
mon cluster log file = {data}/cluster.log
osd pool default size = 1
osd pool default min size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
mon allow pool size one = true
mon data avail crit = 0
paxos propose interval = 0.05
paxos min wait = 0.01
[mon]
mon data = {data}/mon
public addr = v2:{server}:3300
[osd]
osd data = {data}/osd
osd objectstore = memstore
memstore device bytes = 4294967296
[mds]
mds data = {data}
"""


class CephFs(System):
    """ceph-fuse on a one-node cluster whose objects live in memory."""

    packages = "cephfs"

    def ceph(self, program: str, *words: Word) -> str:
        return self.on("server", "timeout", 120, program, "-c", self.settings, *words)

    def start(self) -> None:
        fsid, monitors = str(uuid.uuid4()), self.data / "monmap"
        self.settings = self.data / "ceph.conf"
        self.settings.write_text(CEPH_SETTINGS.format(fsid=fsid, server=SERVER, data=self.data))
        (self.data / "osd").mkdir()
        self.ceph("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[v2:{SERVER}:3300]", monitors)
        self.ceph("ceph-mon", "--mkfs", "-i", "a", "--monmap", monitors)
        self.spawn("server", "ceph-mon", "-f", "-c", self.settings, "-i", "a")
        self.ceph("ceph", "osd", "create")
        self.ceph("ceph-osd", "-i", "0", "--mkfs")
        self.spawn("server", "ceph-osd", "-f", "-c", self.settings, "-i", "0")
        for words in ("osd pool create names 4", "osd pool create bytes 4", "fs new fs names bytes"):
            self.ceph("ceph", *words.split())
        self.spawn("server", "ceph-mds", "-f", "-c", self.settings, "-i", "a")
        wait_for("the metadata server", lambda: "up:active" in self.ceph("ceph", "mds", "stat"))

    def attach(self, client: str, local_fsync: bool) -> Process:
        return self.spawn("client", "ceph-fuse", "-f", "-c", self.settings, f"--public-addr={CLIENT}",
                          self.path(client))

    def settle(self, client: str) -> None:
        # FUSE does not pass syncfs on, so ask for the root directory's fsync.
        run("sync", self.path(client))
