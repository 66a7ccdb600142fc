// Confined and read-only clients, the policy, and what the operator does to clients.

#include <gmock/gmock.h>
#include <sys/file.h>

#include <csignal>
#include <filesystem>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"
#include "support/postgres_server.h"

namespace hither::e2e {
namespace {

using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

Words open_to_others(const Path& folder) {
  Words found;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder.text())) {
    if ((permissions_of(Path(entry.path())) & 077U) != 0) {
      found.push_back(entry.path());
    }
  }
  return found;
}

struct Access : WithFuse {
  Client& join(const Words& flags) {
    Client& made = new_client();
    made.join(server().invite(flags));
    return made;
  }

  Path mount(const Words& flags) {
    Client& made = join(flags);
    made.mount();
    return made.root();
  }

  /// By a client with no limits, whose root it returns.
  Path fill() {
    const Path root = mount({"--name", "owner"});
    for (const char* folder : {"team", "team/a", "team/b", "secret"}) {
      make_folder(root / folder);
      put(root / folder / "note", folder);
    }
    return root;
  }

  Words clients(const std::string& field) {
    return fields_in(must_run(server().command({"client", "list", "--json"})), field);
  }

  void reload(const std::string& text, const std::string& outcome) {
    const std::size_t logged = server().log().size();
    put(config, text);
    server().signal(SIGHUP);
    await(outcome, [&] { return server().log().find(outcome, logged) != std::string::npos; });
  }

  void expect_confined(const Path& whole) {
    const Path part = mount({"--path", "team/a/"});
    EXPECT_THAT(names_in(part), ElementsAre("note"));
    make_folder(part / "sub");
    put(part / "sub/new", "new");
    must(sys(rename(part / "sub", part / "moved")));
    must(sys(chmod(part, 0750)));
    EXPECT_EQ(get(whole / "team/a/moved/new"), "new");
    EXPECT_EQ(permissions_of(whole / "team/a"), 0750U);
    put(whole / "team/a/back", "back");
    EXPECT_EQ(get(part / "back"), "back");
    EXPECT_EQ(get(part / "note"), "team/a");
    EXPECT_THAT(must_run(client(1).command({"ls", "far:/.."})), HasSubstr("moved"));
    const Path fetched = local_folder("fetched") / "all";
    must_run(client(1).command({"get", "far:/", fetched.text()}));
    EXPECT_EQ(get(fetched / "moved/new"), "new");
  }

  /// The second client, of that name, dies with the work unsent. The server restarts, and releases it.
  void strand(const std::string& name, const std::function<void()>& work) {
    client(1).sync();
    server().signal(SIGSTOP);
    work();
    client(1).kill();
    server().kill();
    server().start();
    must_run(server().command({"client", "release", name}));
  }

  Path config = local_folder("etc") / "server.toml";
};

constexpr const char* kRules = R"(
[[policy.rule]]
path = ["/secret", "*.pem"]
client = "guest"
access = "deny"

[[policy.rule]]
path = "/team/b"
client = "guest"
volume = "default"
access = "read-only"

[[policy.rule]]
path = "/team"
volume = "another"
access = "deny"
)";

TEST_F(Access, AConfinedClientHasItsFolderAsItsRoot) {
  start_server();
  const Path whole = fill();
  expect_confined(whole);
  const Path part = client(1).root();
  must_run(client(1).command({"put", (local_folder("sent")).text(), "far:/sent"}));
  EXPECT_TRUE(exists(whole / "team/a/sent"));
  must_run(client(1).command({"snapshot", "create", part.text(), "s"}));
  put(part / "note", "changed");
  EXPECT_EQ(get(part / ".snapshots/s/note"), "team/a");
  must_run(client(1).command({"clone", (part / "moved").text(), (part / "copy").text()}));
  EXPECT_EQ(get(whole / "team/a/copy/new"), "new");
  client(1).unmount();
  client(1).mount({.flags = {"--snapshot", "s"}});
  EXPECT_EQ(get(part / "note"), "team/a");
  client(1).unmount();
  client(1).mount({.flags = {"--at", "now"}});
  EXPECT_EQ(get(part / "copy/new"), "new");
}

TEST_F(Access, AConfinedClientOfAnExportHasItsFolderAsItsRoot) {
  start_server({"--export", local_folder("exported").text()});
  expect_confined(fill());
}

TEST_F(Access, TheQuotaOfItsOwnFolderBindsAConfinedClient) {
  start_server();
  fill();
  must_run(server().command({"quota", "set", "default:/team/a", "--inodes", "2"}));
  const Path part = mount({"--path", "/team/a"});
  put(part / "fits", "");
  EXPECT_ERRNO(try_open(part / "more", O_WRONLY | O_CREAT), EDQUOT);
}

TEST_F(Access, AnInvitationNeedsAFolderThatIsThere) {
  start_server();
  const Path whole = fill();
  must(sys(symlink("team", whole / "link")));
  expect_refusal(server().command({"invite", "--path", "/taem/a"}), "has no folder /taem");
  for (const char* path : {"link/a", "team/note", "team/../secret"}) {
    expect_refusal(server().command({"invite", "--path", path}), "is not a folder");
  }
  const Client& late = join({"--path", "team/a"});
  must(sys(rename(whole / "team/a", whole / "team/c")));
  expect_refusal(late.command({"ls", "far:/"}), "moved or removed");
  expect_refusal(late.command({"mount", "far", late.root().text()}), "moved or removed");
}

TEST_F(Access, AReadOnlyClientIsRefusedAtTheCallAndCanStillLock) {
  start_server();
  fill();
  const Path root = mount({"--read-only"});
  EXPECT_EQ(get(root / "team/note"), "team");
  EXPECT_ERRNO(try_open(root / "team/note", O_WRONLY), EROFS);
  EXPECT_ERRNO(try_open(root / "new", O_WRONLY | O_CREAT), EROFS);
  EXPECT_ERRNO(sys(unlink(root / "team/note")), EROFS);
  must(sys(flock(must_open(root / "team/note", O_RDONLY).get(), LOCK_SH)));
}

TEST_F(Access, ThePolicyRefusesTheCallItselfAndCostsNoRoundTrips) {
  put(config, kRules);
  start_server({"--config", config.text()});
  const Path whole = fill();
  const Path root = mount({"--name", "guest"});
  EXPECT_THAT(names_in(root), ElementsAre("team"));
  EXPECT_ERRNO(try_open(root / "secret/note", O_RDONLY), EACCES);
  EXPECT_EQ(get(root / "team/b/note"), "team/b");
  EXPECT_ERRNO(try_open(root / "team/b/note", O_WRONLY), EROFS);
  EXPECT_ERRNO(sys(mkdir(root / "team/b/new", 0755)), EROFS);
  EXPECT_ERRNO(sys(link(root / "team/b/note", root / "alias")), EROFS);
  EXPECT_ERRNO(sys(rename(root / "team", root / "other")), EACCES);

  make_folder(root / "work");
  const std::uint64_t waits = client(1).count("server_waits");
  for (int number = 0; number < 20; ++number) {
    make_folder(root / numbered("work/d", number));
    put(root / numbered("work/d", number) / "file", "text");
  }
  EXPECT_ERRNO(try_open(root / "work/d0/key.pem", O_WRONLY | O_CREAT), EACCES);
  EXPECT_ERRNO(sys(rename(root / "work/d0/file", root / "work/d0/key.pem")), EACCES);
  EXPECT_EQ(client(1).count("server_waits"), waits);
  EXPECT_EQ(get(whole / "work/d19/file"), "text");
  await("a denial in the audit log", [&] {
    return get(server().data() / "audit/audit.jsonl")
        .contains(R"("operation":"create","path":"/team/b/new")");
  });
}

TEST_F(Access, SighupBringsANewPolicyAndABadFileLeavesTheOld) {
  put(config, "# No policy yet.\n");
  start_server({"--config", config.text()});
  const Path whole = fill();
  const Path root = mount({"--name", "guest"});
  const Descriptor open = must_open(root / "team/b/note", O_RDWR);
  put(root / "secret/unsent", "acknowledged");
  reload(kRules, "reloaded the policy");
  EXPECT_ERRNO(try_open(root / "secret/unsent", O_RDONLY), EACCES);
  EXPECT_ERRNO(write_at(open, 0, "late"), EROFS);
  EXPECT_EQ(get(whole / "secret/unsent"), "acknowledged");

  reload("[[policy.rule]]\npth = 1", "line 2: there is no key 'pth'; did you mean 'path'?");
  reload("", "is empty");
  EXPECT_ERRNO(try_open(root / "secret/note", O_RDONLY), EACCES);
  reload("# No rules.", "reloaded the policy");
  EXPECT_EQ(get(root / "secret/note"), "secret");
}

TEST_F(Access, WorkThatThePolicyHasSinceDeniedStaysInTheJournalUntilItIsAllowed) {
  put(config, "# No policy yet.\n");
  start_server({"--config", config.text()});
  const Path whole = fill();
  const Path root = mount({"--name", "guest"});
  put(root / "secret/first", "");
  put(config, kRules);  // For the restart.
  strand("guest", [&] { put(root / "secret/unsent", "kept"); });
  client(1).mount();
  EXPECT_THAT(run(client(1).command({"sync", root.text()})).errors, HasSubstr("still unsent"));
  EXPECT_FALSE(exists(whole / "secret/unsent"));
  reload("# No rules.", "reloaded the policy");
  client(1).remount();
  EXPECT_EQ(get(whole / "secret/unsent"), "kept");
}

TEST_F(Access, WorkForAFolderThatWasRemovedReachesTheOneWithItsPath) {
  start_server();
  const Path whole = fill();
  const Path part = mount({"--name", "ann", "--path", "/team/a"});
  put(part / "first", "");
  strand("ann", [&] { put(part / "thesis", "precious"); });
  std::filesystem::remove_all((whole / "team/a").text());
  make_folder(whole / "team/a");
  client(1).mount();
  const Names names = names_in(whole / "team/a");
  ASSERT_THAT(names, ElementsAre(testing::StartsWith("thesis")));
  EXPECT_EQ(get(whole / "team/a" / *names.begin()), "precious");
  std::ignore = run(client(1).command({"sync", part.text()}));
}

TEST_F(Access, AConflictCopyOfARemovedFolderStaysUnderItsRule) {
  put(config, "[[policy.rule]]\npath = '/secret'\nclient = 'guest'\naccess = 'deny'\n");
  start_server({"--config", config.text()});
  const Path whole = fill();
  make_folder(whole / "secret/sub");
  const Path root = mount({"--name", "ann"});
  put(root / "secret/sub/first", "");
  strand("ann", [&] { put(root / "secret/sub/pay", "salaries"); });
  std::filesystem::remove_all((whole / "secret").text());
  client(1).mount();
  const Names names = names_in(whole / "secret/sub");
  ASSERT_THAT(names, ElementsAre(testing::StartsWith("pay.conflict-")));
  EXPECT_EQ(get(whole / "secret/sub" / *names.begin()), "salaries");
  EXPECT_THAT(names_in(mount({"--name", "guest"})), ElementsAre("team"));
  std::ignore = run(client(1).command({"sync", root.text()}));
}

TEST_F(Access, AConflictCopyWithoutItsBaseSaysSo) {
  start_server();
  const Path whole = fill();
  const Path root = mount({"--name", "ann"});
  Descriptor file = must_open(root / "team/note", O_RDWR);
  put(file, 0, "T");
  strand("ann", [&] { put(file, 2, "A"); });
  file = {};
  must_run(server().command({"client", "revoke", "ann"}));
  put(whole / "team/note", "another");
  client(0).sync();
  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  must_run(server().command({"gc", "--grace", "0s"}));
  std::filesystem::remove(client(1).profile().text());
  client(1).join(server().invite());
  client(1).mount();
  EXPECT_THAT(run(client(1).command({"sync", root.text()})).errors,
              HasSubstr("only the bytes that it had not sent"));
}

TEST_F(Access, AConfinedWatcherHearsThatItsFolderHasMoved) {
  start_server();
  const Path whole = fill();
  const Client& watcher = join({"--path", "/team/a"});
  const Path printed = local_folder("watch") / "events";
  const Descriptor output = must_open(printed, O_WRONLY | O_CREAT | O_APPEND);
  const Process watch(watcher.command({"watch", "far:/", "--json"}), output, output);
  await("the watch", [&] { return get(printed).contains("ready"); });
  must(sys(rename(whole / "team", whole / "crew")));
  await("the event", [&] { return get(printed).contains(R"("path":".")"); });
  EXPECT_THAT(get(printed), Not(HasSubstr("crew")));
}

TEST_F(Access, TheListShowsWhoHasJoinedAndWhoIsConnected) {
  start_server();
  fill();
  join({"--name", "idle", "--path", "/team/a", "--read-only"});
  std::ignore = server().invite({"--name", "invited"});
  const auto list = [&] { return must_run(server().command({"client", "list"})); };
  EXPECT_THAT(list(), ContainsRegex("owner +default:/ +read-write [^\n]* connected from 127.0.0.1:"));
  EXPECT_THAT(list(), ContainsRegex("idle +default:/team/a +read-only [^\n]* away"));
  EXPECT_THAT(clients("name"), testing::UnorderedElementsAre("owner", "idle"));
  client(0).unmount();
  await("the end of its connections", [&] { return !list().contains("connected"); });
}

TEST_F(Access, ReleaseFreesTheLockOfAClientThatIsGone) {
  start_server({"--lease-time", "1h"});
  const Path whole = fill();
  const Path root = mount({"--name", "laptop"});
  const Descriptor held = must_open(root / "team/note", O_RDWR);
  must(sys(flock(held.get(), LOCK_EX)));
  const Descriptor wanted = must_open(whole / "team/note", O_RDWR);
  EXPECT_ERRNO(sys(flock(wanted.get(), LOCK_EX | LOCK_NB)), EWOULDBLOCK);
  EXPECT_THAT(must_run(server().command({"client", "list"})), HasSubstr("laptop"));
  client(1).kill();
  must_run(server().command({"client", "release", "laptop"}));
  put(whole / "team/new", "no wait");
  must(sys(flock(wanted.get(), LOCK_EX)));
  expect_refusal(server().command({"client", "release", "nobody"}), "no client");
}

TEST_F(Access, ARevokedClientStaysBarredThroughARestartAndARestore) {
  start_server();
  const Path whole = fill();
  const std::string invitation = server().invite({"--name", "stolen"});
  Client& stolen = new_client();
  stolen.join(invitation);
  stolen.mount();
  put(stolen.root() / "before", "");
  stolen.sync();
  must_run(server().command({"client", "revoke", "stolen"}));
  await("the mount's end", [&] { return !try_open(stolen.root() / "team/note", O_RDONLY); });
  stolen.kill();
  put(whole / "before", "its lease is free");
  EXPECT_EQ(std::ranges::count(clients("revoked"), "true"), 1);
  expect_refusal(stolen.command({"join", server().invite(), "--name", "far"}), "revoked");

  const Path backup = local_folder("backups") / "one";
  must_run(server().command({"backup", backup.text()}));
  EXPECT_THAT(open_to_others(backup), IsEmpty());
  client(0).unmount();
  for (const bool restores : {false, true}) {
    server().stop();
    const std::string secret = invitation.substr(invitation.size() - 16);
    EXPECT_THAT(server().log() + get(server().data() / "audit/audit.jsonl") + stolen.log(),
                testing::AllOf(Not(HasSubstr(secret)), Not(HasSubstr("PRIVATE KEY"))));
    EXPECT_THAT(open_to_others(server().data()), IsEmpty());
    if (restores) {
      std::filesystem::remove_all(server().data().text());
      must_run(server().command({"restore", backup.text()}));
    }
    server().start();
    expect_refusal(stolen.command({"ls", "far:/"}), "revoked");
    must_run(client(0).command({"ls", "far:/"}));
  }
  EXPECT_EQ(permissions_of(stolen.profile()), 0600U);
}

TEST_F(Access, AProxyKeepsItsKeyPrivateAndItsInvitationOutOfItsLog) {
  start_server();
  const std::string invitation = server().invite({"--proxy", "rack"});
  const Path home = local_folder("proxy");
  const Descriptor output = must_open(home / "log", O_WRONLY | O_CREAT | O_APPEND);
  const Process proxy({.words = {program(), "proxy", "--data", (home / "data").text(), "--join", invitation,
                                 "--listen", "127.0.0.1:0"}},
                      output, output);
  await("the proxy's offer", [&] { return get(home / "log").contains("offered to the volume"); });
  EXPECT_THAT(get(home / "log") + server().log(),
              testing::AllOf(Not(HasSubstr(invitation.substr(invitation.size() - 16))),
                             Not(HasSubstr("PRIVATE KEY"))));
  EXPECT_EQ(names_in(home / "data/config/profiles").size(), 1U);
  EXPECT_THAT(open_to_others(home / "data"), IsEmpty());
}

TEST_F(Access, RevokingAtOneServerOfAClusterBarsAtTheOther) {
  const PostgresServer database;
  const Words stores{"--meta", database.url(), "--objects", local_folder("objects").text()};
  Server& holder = start_server(stores);
  must_run(holder.command({"volume", "list"}));
  Server& other = start_server(stores);
  const Client& stolen = join({"--name", "stolen"});
  must_run(stolen.command({"ls", "far:/"}));
  EXPECT_THAT(run(other.command({"client", "revoke", "stolen"})).errors, Not(HasSubstr("no answer")));
  expect_refusal(stolen.command({"ls", "far:/"}), "revoked");
  EXPECT_THAT(clients("revoked"), ElementsAre("true"));
  other.stop();
  holder.stop();
}

}  // namespace
}  // namespace hither::e2e
