// The commands as a person types them, and what they say to bad input.
#include <sys/socket.h>

#include "e2e/fixtures.h"
#include "e2e/refusal.h"
#include "e2e/wrong_clock.h"

namespace hither::e2e {
namespace {

Command joining(const Client& client, const std::string& invitation) {
  return client.command({"join", invitation, "--name", Client::kProfile});
}

Command mounting(const Client& client) {
  return client.command({"mount", Client::kProfile, client.root().text()});
}

using Commands = WithFuse;

TEST_F(Commands, UpCanBeRunTwiceAndAgainAfterDown) {
  const Client& user = new_client();
  const Path disk = user.root() / "disk";
  const Command up = user.command({"up", disk.text()});
  must_run(up);
  EXPECT_TRUE(is_mounted(disk));
  put(disk / "file", "kept");
  must_run(up);
  EXPECT_EQ(get(disk / "file"), "kept");

  must_run(user.command({"down"}));
  EXPECT_FALSE(is_mounted(disk));
  EXPECT_EQ(names_in(disk), Names());
  must_run(up);
  EXPECT_EQ(get(disk / "file"), "kept");
  must_run(user.command({"down"}));
}

TEST_F(Commands, MountReturnsOnceTheMountAnswers) {
  const Client& user = new_client();
  user.join(start_server().invite());
  must_run(mounting(user));
  EXPECT_TRUE(is_mounted(user.root()));
  put(user.root() / "file", "text");
  must_run(user.command({"unmount", user.root().text()}));
  EXPECT_EQ(names_in(user.root()), Names());
  EXPECT_EQ(get(mount_client().root() / "file"), "text");
}

TEST_F(Commands, ABusyMountStaysMounted) {
  start_server();
  const Client& user = mount_client();
  const Descriptor file = must_open(user.root() / "file", O_WRONLY | O_CREAT);
  expect_refusal(user.command({"unmount", user.root().text()}), "busy");
  write_once(file, "still here");
}

TEST_F(Commands, AReadOnlyMountRefusesChanges) {
  start_server();
  put(mount_client().root() / "file", "text");
  const Path root = mount_client({.flags = {"--read-only"}}).root();
  EXPECT_EQ(get(root / "file"), "text");
  EXPECT_ERRNO(try_open(root / "file", O_WRONLY), EROFS);
  EXPECT_ERRNO(sys(mkdir(root / "folder", 0755)), EROFS);
}

TEST_F(Commands, StoresInMemoryServeAMount) {
  start_server({"--meta", "memory", "--objects", "memory"});
  const std::string bytes = random_bytes(2 * kMiB);
  put(mount_client().root() / "file", bytes);
  EXPECT_EQ(summary(get(mount_client().root() / "file")), summary(bytes));
}

TEST_F(Commands, GarbageOnThePortClosesThatConnectionOnly) {
  start_server();
  const Client& user = mount_client();
  put(user.root() / "file", "text");
  const Descriptor connection = must(server().connect());
  write_once(connection, std::string(100, '\xff'));
  for (char byte = 0; recv(connection.get(), &byte, 1, 0) > 0;) {
  }
  EXPECT_EQ(user.status("connected"), "true");
  EXPECT_EQ(get(mount_client().root() / "file"), "text");
}

class BadInput : public EndToEnd {
 protected:
  void SetUp() override {
    start_server();
    new_client();
  }

  void expect_refused_as_newer() {
    expect_refusal(server().command({"serve", "--listen", server().address()}), "newer");
  }
};

TEST_F(BadInput, AWrongCallExitsWithTwo) {
  expect_refusal(client().command({"mount", "only-a-name"}), "MOUNTPOINT", 2);
  expect_refusal(client().command({"mount", "name", "folder", "--cache-size", "plenty"}), "plenty", 2);
}

TEST_F(BadInput, AMangledInvitationIsRefusedAndTheRealOneStillWorks) {
  const std::string invitation = server().invite();
  expect_refusal(joining(client(), "nonsense"), "invitation");
  expect_refusal(joining(client(), invitation.substr(0, invitation.size() - 5)), "invitation");
  std::string mistyped = invitation;
  char& letter = mistyped[mistyped.size() - 10];
  letter = letter == 'a' ? 'b' : 'a';
  expect_refusal(joining(client(), mistyped), "invitation");
  EXPECT_FALSE(exists(client().profile()));
  client().join(invitation);
}

TEST_F(BadInput, AUsedInvitationIsRefused) {
  const std::string invitation = server().invite();
  client().join(invitation);
  expect_refusal(joining(new_client(), invitation), "used");
}

TEST_F(BadInput, AnExpiredInvitationIsRefused) {
  const std::string invitation = server().invite({"--expires", "1m"});
  server().stop();
  server().set_environment(WrongClock(local_folder("clock"), std::chrono::minutes(2)).environment());
  server().start();
  expect_refusal(joining(client(), invitation), "expired");
}

TEST_F(BadInput, ACertificateFromAnotherServerIsRefused) {
  client().join(server().invite());
  const Client& stranger = new_client();
  stranger.join(start_server().invite());
  const std::string own = get(client().profile());
  const std::string foreign = get(stranger.profile());
  put(client().profile(), own.substr(0, own.find("-----")) + foreign.substr(foreign.find("-----")));
  expect_refusal(mounting(client()), "certificate");
  EXPECT_FALSE(is_mounted(client().root()));
}

TEST_F(BadInput, AnotherServerAtTheSameAddressIsRefused) {
  client().join(server().invite());
  server().stop();
  must_run({.words = {"rm", "-r", server().data().text()}});
  server().start();
  expect_refusal(mounting(client()), server().address());
}

TEST_F(BadInput, AnUnreachableServerIsNamedAndCostsNoInvitation) {
  client().join(server().invite());
  const std::string invitation = server().invite();
  server().stop();
  expect_refusal(mounting(client()), server().address());
  EXPECT_FALSE(is_mounted(client().root()));
  expect_refusal(joining(new_client(), invitation), server().address());
  expect_refusal(server().command({"invite"}), "hither serve");
  server().start();
  client(1).join(invitation);
}

TEST_F(BadInput, AMissingMountPointIsNamed) {
  client().join(server().invite());
  const std::string missing = (client().root() / "missing").text();
  expect_refusal(client().command({"mount", Client::kProfile, missing}), missing);
}

TEST_F(BadInput, MountingBeforeJoiningSaysToJoin) { expect_refusal(mounting(client()), "hither join"); }

TEST_F(BadInput, ASecondServerOnOneFolderLeavesTheFirstAlone) {
  expect_refusal(server().command({"serve", "--listen", server().address()}), "another server");
  client().join(server().invite());
}

TEST_F(BadInput, AFolderFromANewerReleaseIsLeftUntouched) {
  server().stop();
  put(server().data() / "format", "hither server folder 999\n");
  const std::string before = describe_tree(server().data());
  expect_refused_as_newer();
  EXPECT_EQ(describe_tree(server().data()), before);
}

TEST_F(BadInput, AMetadataStoreFromANewerReleaseIsLeftUntouched) {
  server().stop();
  const Path store = server().data() / "volumes/default/metadata.sqlite";
  must_run({.words = {"sqlite3", store.text(), "PRAGMA user_version = 999"}});
  const std::string before = summary(get(store));
  expect_refused_as_newer();
  EXPECT_EQ(summary(get(store)), before);
}

}  // namespace
}  // namespace hither::e2e
