// The choices for a trusted LAN: no cache, stores in memory, and no TLS.

#include "e2e/fixtures.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

Words no_cache() { return {"--cache", "none"}; }
Words no_tls() { return {"--insecure-no-tls"}; }
Words in_memory() { return {"--meta", "memory", "--objects", "memory"}; }

bool holds_text(const Path& folder, const std::string& text) {
  if (!exists(folder)) {
    return false;
  }
  const int status = run({.words = {"grep", "-rqF", "-D", "skip", text, folder.text()}}).status;
  EXPECT_LE(status, 1) << "of grep in " << folder.text();
  return status == 0;
}

class NoCache : public TwoMounts {
 protected:
  void SetUp() override { set_up({}, {.flags = no_cache()}); }
};

TEST_F(NoCache, KernelAnswersNoCallByItself) {
  put(a_ / "file", "text");
  const Descriptor file = must_open(a_ / "file", O_RDWR);
  const std::vector<std::function<void()>> calls{
      [&] { stat_of(a_ / "file"); }, [&] { stat_of(file); },   [&] { EXPECT_FALSE(exists(a_ / "absent")); },
      [&] { names_in(a_); },         [&] { get(file, 0, 4); }, [&] { put(file, 0, "x"); }};
  for (int round = 0; round < 3; ++round) {
    for (const auto& call : calls) {
      const std::uint64_t waits = client().count("server_waits");
      call();
      EXPECT_GT(client().count("server_waits"), waits) << &call - calls.data();
      EXPECT_EQ(client().count("unsent_changes"), 0U);
    }
  }
}

TEST_F(NoCache, EachOpenFetchesTheContentAgain) {
  const std::string bytes = random_bytes(kMiB);
  put(a_ / "file", bytes);
  for (std::uint64_t round = 1; round <= 3; ++round) {
    EXPECT_EQ(summary(get(a_ / "file")), summary(bytes));
    EXPECT_GE(client().count("chunk_bytes_fetched"), round * kMiB);
  }
}

TEST_F(NoCache, OpenFilesAndMappingsStayCoherent) {
  put(a_ / "file", "old!");
  const Descriptor file = must_open(a_ / "file", O_RDWR);
  EXPECT_EQ(get(file, 0, 4), "old!");
  const timespec time = stat_of(file).st_mtim;
  put(must_open(b_ / "file", O_WRONLY), 0, "new!");
  set_times(b_ / "file", time);
  EXPECT_EQ(get(file, 0, 4), "new!");
  Mapping mapping(file, 4);
  mapping.store(0, "map");
  mapping.sync();
  EXPECT_EQ(get(b_ / "file"), "map!");
}

using Lan = WithFuse;

TEST_F(Lan, ScratchKeepsNothingOfItsFilesOnDisk) {
  start_server(in_memory());
  Client& user = mount_client({.flags = no_cache()});
  const std::string text = to_hex(random_bytes(20));
  put(user.root() / text, text);
  EXPECT_EQ(get(mount_client().root() / text), text);
  user.unmount();
  client(1).unmount();
  server().stop();  // Which writes out the audit log.
  EXPECT_FALSE(holds_text(server().data(), text));
  EXPECT_FALSE(holds_text(user.state(), text));
  EXPECT_FALSE(holds_text(user.cache(), text));
}

TEST_F(Lan, FullScratchGivesEnospcUntilFilesAreRemoved) {
  start_server(in_memory() + Words{"--memory-size", "64MiB"});
  const Path root = mount_client({.flags = no_cache()}).root();
  Result<void> written;
  int count = 0;
  for (; written && count < 100; ++count) {
    const Descriptor file = must_open(root / numbered("f", count), O_WRONLY | O_CREAT);
    written = write_at(file, 0, random_bytes(kMiB, static_cast<std::uint64_t>(count) + 1));
  }
  EXPECT_ERRNO(written, ENOSPC);
  EXPECT_LE(count, 64);
  EXPECT_GE(count, 28);
  EXPECT_EQ(summary(get(root / "f0")), summary(random_bytes(kMiB, 1)));
  for (const std::string& name : names_in(root)) {
    must(sys(unlink(root / name)));
  }
  const Descriptor file = must_open(root / "again", O_WRONLY | O_CREAT);
  await("the collector", [&] { return write_at(file, 0, random_bytes(4 * kMiB, 1000)).has_value(); });
}

TEST_F(Lan, MountEndsWhenItsScratchServerRestarts) {
  start_server(in_memory());
  Client& user = mount_client();
  put(user.root() / "file", "text");
  user.sync();
  server().stop();
  server().start();
  await("the mount's end", [&] { return user.status("ended") == "true"; });
  EXPECT_ERRNO(try_open(user.root() / "other", O_WRONLY | O_CREAT), EIO);
  await("the advice", [&] { return user.log().contains("mount again"); });
  user.unmount();
  user.mount();
  EXPECT_EQ(names_in(user.root()), Names());
}

TEST_F(Lan, UselessMemorySizeIsRefused) {
  new_server();
  expect_refusal(server().command({"serve", "--listen", server().address(), "--memory-size", "1G"}),
                 "--objects memory");
  expect_refusal(
      server().command(Words{"serve", "--listen", server().address(), "--memory-size", "1M"} + in_memory()),
      "64MiB", 2);
}

TEST_F(Lan, NoTlsOnBothSidesWorksAndWarnsOnEach) {
  start_server(no_tls());
  const Client& writer = mount_client({.flags = no_tls()});
  const std::string bytes = random_bytes(8 * kMiB);
  put(writer.root() / "file", bytes);
  EXPECT_EQ(summary(get(mount_client({.flags = no_tls()}).root() / "file")), summary(bytes));
  EXPECT_TRUE(server().log().contains("--insecure-no-tls"));
  EXPECT_TRUE(writer.log().contains("--insecure-no-tls"));
  Command listing = writer.command({"ls", "far:/"});
  listing.environment.emplace_back("HITHER_TRANSPORT=auto");  // Such a server has no QUIC.
  EXPECT_EQ(must_run(listing), "file\n");
}

TEST_F(Lan, NoTlsOnOneSideIsRefused) {
  for (const bool on_server : {true, false}) {
    const Client& user = new_client();
    user.join(start_server(on_server ? no_tls() : Words()).invite());
    expect_refusal(
        user.command(Words{"mount", Client::kProfile, user.root().text()} + (on_server ? Words() : no_tls())),
        on_server ? "runs with --insecure-no-tls" : "runs without --insecure-no-tls");
    EXPECT_FALSE(is_mounted(user.root()));
  }
}

TEST_F(Lan, MountDoesNotFollowAServerIntoTheClear) {
  start_server();
  Client& user = mount_client();
  server().stop();
  const Descriptor log = must_open(local_folder("other") / "serve.log", O_WRONLY | O_CREAT);
  {
    const Process clear(server().command(Words{"serve", "--listen", server().address()} + no_tls()), log,
                        log);
    await("the refusal", [&] {
      return run(user.command({"status", user.root().text()})).output.contains("--insecure-no-tls");
    });
    EXPECT_EQ(user.status("connected"), "false");
  }
  server().start();
  put(user.root() / "file", "text");
}

}  // namespace
}  // namespace hither::e2e
