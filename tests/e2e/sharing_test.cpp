// The watch feed, quotas and the life of a volume.
#include <gmock/gmock.h>
#include <sys/statvfs.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::StartsWith;

/// `hither watch --json`, once it is ready.
class Watcher {
 public:
  Watcher(const Client& client, const Path& folder, const Path& scratch, const Words& flags = {})
      : output_(scratch / "output"),
        errors_(scratch / "errors"),
        process_(client.command(Words{"watch", folder.text(), "--json"} + flags),
                 must_open(output_, O_WRONLY | O_CREAT), must_open(errors_, O_WRONLY | O_CREAT)) {
    await_text(R"({"event":"ready","cursor":")");
  }

  /// All that it has printed, once that has a line with this text.
  std::string await_text(const std::string& text) {
    std::string lines;
    await(text, [&] {
      const bool running = process_.running();
      lines = get(output_);
      if (!running && !lines.contains(text)) {
        throw std::runtime_error("the watch ended: " + errors());
      }
      return lines.contains(text) && lines.ends_with('\n');
    });
    return lines;
  }

  /// "EVENT PATH" for each change, once one has this path.
  Words changes_through(const std::string& path) {
    const std::string lines = await_text(R"("path":")" + path + "\"");
    const Words events = fields_in(lines, "event");
    Words changes = fields_in(lines, "path");
    for (std::size_t index = 0; index < changes.size(); ++index) {
      changes[index].insert(0, events.at(index + 1) + " ");
    }
    return changes;
  }

  [[nodiscard]] std::string last_cursor() const { return fields_in(get(output_), "cursor").back(); }
  [[nodiscard]] std::string errors() const { return get(errors_); }
  Process& process() { return process_; }

 private:
  Path output_;
  Path errors_;
  Process process_;
};

using Watching = TwoMounts;

TEST_F(Watching, GivesTheChangesUnderAFolderInOrderWithMovesInAndOut) {
  make_folder(a_ / "top");
  put(a_ / "top/before", "not an event");
  put(a_ / "outside", "text");
  Watcher watcher(client(), a_ / "top", local_folder("watch"));
  const auto commit = [&](int returned) {
    must(sys(returned));
    client(1).sync();
  };
  commit(mkdir(b_ / "top/inner", 0755));
  commit(mkdir(b_ / "unseen", 0755));
  commit(rename(b_ / "outside", b_ / "top/inner/guest"));
  commit(truncate(b_ / "top/inner/guest", 2));
  commit(chmod(b_ / "top/inner", 0700));
  commit(rename(b_ / "top/inner/guest", b_ / "top/guest"));
  commit(rename(b_ / "top/guest", b_ / "unseen/guest"));
  commit(rmdir(b_ / "top/inner"));
  must_run(client().command({"put", "/dev/null", "far:/top/last"}));
  EXPECT_THAT(watcher.changes_through("last"),
              ElementsAre("create inner", "move_in inner/guest", "modify inner/guest", "attributes inner",
                          "rename guest", "move_out guest", "remove inner", "publish last"));
  EXPECT_THAT(watcher.await_text("rename"), HasSubstr(R"("from":"inner/guest")"));
}

TEST_F(Watching, MissesNothingAcrossAServerRestart) {
  Watcher running(client(), a_, local_folder("running"));
  make_folder(b_ / "first");
  running.changes_through("first");
  const std::string cursor = running.last_cursor();
  make_folder(b_ / "second");
  client(1).sync();
  server().kill();
  server().start();
  make_folder(b_ / "third");

  Watcher resumed(client(), a_, local_folder("resumed"), {"--from", cursor});
  EXPECT_THAT(resumed.changes_through("third"), ElementsAre("create second", "create third"));
  EXPECT_THAT(running.changes_through("third"), ElementsAre("create first", "create second", "create third"));
}

TEST_F(Watching, AStoppedWatcherHoldsNoWriterUpAndThenCatchesUp) {
  constexpr int kFolders = 500;
  Watcher watcher(client(), a_, local_folder("watch"), {"--window", "7"});
  watcher.process().signal(SIGSTOP);
  Words expected;
  for (int number = 0; number < kFolders; ++number) {
    make_folder(b_ / numbered("folder", number));
    expected.push_back(numbered("create folder", number));
  }
  client(1).sync();
  watcher.process().signal(SIGCONT);
  EXPECT_EQ(watcher.changes_through(numbered("folder", kFolders - 1)), expected);
}

TEST_F(Watching, EndsWhenItsFolderIsRemoved) {
  make_folder(a_ / "top");
  Watcher watcher(client(), a_ / "top", local_folder("watch"));
  must(sys(rmdir(b_ / "top")));
  EXPECT_EQ(watcher.process().wait(), 1);
  EXPECT_THAT(watcher.changes_through("."), ElementsAre("remove ."));
  EXPECT_THAT(watcher.errors(), HasSubstr("has been removed"));
}

TEST_F(Watching, AnExpiredOrMangledCursorIsAClearError) {
  const std::string cursor = Watcher(client(), a_, local_folder("watch")).last_cursor();
  make_folder(b_ / "missed");
  client(1).sync();
  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  must_run(server().command({"gc", "--grace", "0s"}));
  expect_refusal(client().command({"watch", a_.text(), "--from", cursor}), "expired");
  expect_refusal(client().command({"watch", a_.text(), "--from", "nonsense"}), "is not a cursor");
}

struct Quotas : TwoMounts {
  Command setting(const std::string& folder, const Words& limits) {
    return server().command(Words{"quota", "set", folder} + limits);
  }

  std::string figure(const std::string& folder, const std::string& name) {
    return field_of(server().command({"quota", "get", folder, "--json"}), name);
  }

  static struct statvfs space_at(const Path& path) {
    struct statvfs space{};
    must(sys(statvfs(path, &space)));
    return space;
  }
};

TEST_F(Quotas, BytesHoldExactlyAcrossClientsAndTheWriteItselfFails) {
  make_folder(a_ / "team");
  client().sync();
  must_run(setting("default:/team", {"--bytes", "1M"}));
  const Descriptor ours = must_open(a_ / "team/ours", O_WRONLY | O_CREAT);
  const Descriptor theirs = must_open(b_ / "team/theirs", O_WRONLY | O_CREAT);
  put(ours, 0, "x");
  put(theirs, 0, random_bytes(kMiB - 2));
  put(ours, 1, "y");
  EXPECT_ERRNO(write_at(ours, 2, "z"), EDQUOT);
  EXPECT_ERRNO(write_at(theirs, kMiB - 2, "z"), EDQUOT);
  EXPECT_OK(write_at(theirs, 0, "overwriting is free"));
  put(b_ / "outside", random_bytes(2 * kMiB));

  must(sys(ftruncate(theirs.get(), kMiB - 3)));
  EXPECT_OK(write_at(ours, 2, "z"));
  client().sync();
  client(1).sync();
  EXPECT_EQ(figure("default:/team", "bytes"), std::to_string(kMiB));
  must_run(setting("default:/team", {"--bytes", "none"}));
  EXPECT_OK(write_at(ours, 3, "free again"));
}

TEST_F(Quotas, InodesHoldExactlyWhileClientsRace) {
  constexpr std::size_t kLimit = 40;
  make_folder(a_ / "team");
  must_run(setting("default:/team", {"--inodes", std::to_string(kLimit)}));
  const auto fill = [](const Path& folder, const char* prefix) {
    return [=] {
      Result<Descriptor> made;
      for (int number = 0; made && std::cmp_less_equal(number, kLimit); ++number) {
        made = try_open(folder / numbered(prefix, number), O_WRONLY | O_CREAT);
      }
      EXPECT_ERRNO(made, EDQUOT);
    };
  };
  run_together({fill(a_ / "team", "a"), fill(b_ / "team", "b")});
  EXPECT_EQ(names_in(a_ / "team").size(), kLimit);
}

TEST_F(Quotas, DfShowsTheTightestOne) {
  make_folder(a_ / "team");
  put(a_ / "team/file", random_bytes(kMiB));
  client().sync();
  must_run(setting("default", {"--bytes", "10 GiB"}));
  must_run(setting("default:/team", {"--bytes", "4M", "--inodes", "10"}));
  const struct statvfs team = space_at(b_ / "team");
  EXPECT_EQ(team.f_blocks * team.f_frsize, 4 * kMiB);
  EXPECT_EQ(team.f_bavail * team.f_frsize, 3 * kMiB);
  EXPECT_EQ(team.f_files, 10U);
  EXPECT_EQ(team.f_ffree, 9U);
  const struct statvfs volume = space_at(b_);
  EXPECT_LE(volume.f_blocks * volume.f_frsize, 10 * kGiB);
  EXPECT_THAT(
      fields_in(must_run(server().command({"quota", "get", "default:/team", "--json"})), "byte_limit"),
      ElementsAre(std::to_string(4 * kMiB), std::to_string(10 * kGiB)));
}

TEST_F(Quotas, NothingGetsInPastOneAndBadInputChangesNothing) {
  make_folder(a_ / "team");
  make_folder(a_ / "tree");
  put(a_ / "tree/large", random_bytes(kMiB));
  must_run(setting("default:/team", {"--bytes", "1k"}));
  expect_sentence(client().command({"clone", (a_ / "tree").text(), (a_ / "team/copy").text()}), "quota");
  expect_sentence(client().command({"put", (a_ / "tree").text(), "far:/team/copy"}), "quota");
  EXPECT_ERRNO(sys(link(a_ / "tree/large", a_ / "team/link")), EXDEV);
  EXPECT_ERRNO(sys(rename(a_ / "tree", a_ / "team/tree")), EXDEV);
  EXPECT_EQ(names_in(b_ / "team"), Names());

  expect_refusal(setting("default:/team", {"--bytes", "lots"}), "'lots' is not a size", 2);
  expect_refusal(setting("default:/team", {}), "--bytes", 2);
  expect_sentence(setting("default:/missing", {"--bytes", "1G"}), "/missing");
  expect_sentence(setting("default:/tree/large", {"--bytes", "1G"}), "not a folder");
  expect_refusal(setting("unknown", {"--bytes", "1G"}), "no volume 'unknown'");
  EXPECT_EQ(figure("default:/team", "byte_limit"), "1024");
}

struct Volumes : WithFuse {
  Command volume(const Words& words) { return server().command(Words{"volume"} + words); }

  Client& mount_volume(const std::string& name) {
    Client& made = new_client();
    made.join(server().invite({"--volume", name}));
    made.mount();
    return made;
  }
};

TEST_F(Volumes, RetiringEndsItsMountsAndWatchesAndNoOthers) {
  start_server();
  must_run(volume({"create", "team", "--retention", "7d"}));
  Client& member = mount_volume("team");
  const Path other = mount_client().root();
  Watcher watcher(member, member.root(), local_folder("watch"));
  put(member.root() / "file", "not synced");
  EXPECT_EQ(names_in(other), Names());

  must_run(volume({"retire", "team"}));
  EXPECT_EQ(watcher.process().wait(), 1);
  EXPECT_THAT(watcher.errors(), HasSubstr("'team' has been retired"));
  await("the mount to hear", [&] { return member.status("ended") == "true"; });
  EXPECT_FALSE(try_open(member.root() / "new", O_WRONLY | O_CREAT));
  EXPECT_THAT(must_run(member.command({"status", member.root().text()})), StartsWith("Ended"));
  await("the mount to log it", [&] { return member.log().contains("retired"); });
  expect_refusal(member.command({"sync", member.root().text()}), "retired");
  expect_refusal(member.command({"snapshot", "list", member.root().text()}), "retired");
  member.unmount();
  expect_refusal(member.command({"mount", Client::kProfile, member.root().text()}), "retired");
  expect_refusal(member.command({"ls", "far:/"}), "retired");
  expect_refusal(server().command({"invite", "--volume", "team"}), "retired");
  put(other / "file", "unharmed");
  EXPECT_THAT(must_run(volume({"list"})), HasSubstr("team@0 (retired)"));

  must_run(volume({"revive", "team"}));
  member.mount();
  EXPECT_EQ(get(member.root() / "file"), "not synced");
  EXPECT_THAT(fields_in(must_run(volume({"list", "--json"})), "retention_s"), ElementsAre("86400", "604800"));
}

TEST_F(Volumes, ANewOneOfARetiredNameIsAnotherTenant) {
  start_server();
  Client& earlier = mount_client();
  put(earlier.root() / "secret", "text");
  earlier.unmount();
  expect_refusal(volume({"create", "default"}), "already exists");
  must_run(volume({"retire", "default", "--purge"}));
  must_run(volume({"create", "default"}));
  expect_refusal(earlier.command({"ls", "far:/"}), "retired");
  const Client& later = mount_client();
  EXPECT_EQ(names_in(later.root()), Names());
  EXPECT_EQ(later.status("volume"), "\"default\"");
  expect_refusal(volume({"retire", "unknown"}), "no volume 'unknown'");
}

}  // namespace
}  // namespace hither::e2e
