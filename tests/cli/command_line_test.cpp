#include "cli/command_line.h"

#include <gmock/gmock.h>
#include <unistd.h>

#include <iterator>
#include <sstream>

#include "cli/commands.h"
#include "cli/proxy.h"
#include "cli/report_commands.h"
#include "cli/server_commands.h"
#include "support/expect.h"

namespace hither::cli {
namespace {

using testing::HasSubstr;

Result<Parsed> parse(const std::string& line) {
  std::istringstream words(line);
  return parse_command_line({std::istream_iterator<std::string>(words), {}});
}

template <typename Kind>
Kind parse_as(const std::string& line) {
  return std::any_cast<Kind>(must(parse(line)).command);
}

TEST(CommandLine, ServeListensOnLoopbackUnlessTold) {
  EXPECT_EQ(parse_as<ServeCommand>("serve --data d").options.listen.text(), "127.0.0.1:7400");
  const server::ServerOptions options =
      parse_as<ServeCommand>(
          "serve --data d --listen :1 --advertise far --meta memory --objects /o --lease-time 2s")
          .options;
  EXPECT_EQ(options.listen.text(), "0.0.0.0:1");
  EXPECT_EQ(options.advertise, (net::Address{.host = "far", .port = 0}));
  EXPECT_EQ(options.stores, (server::StoreChoice{.metadata_in_memory = true, .objects_folder = "/o"}));
  EXPECT_EQ(options.lease_time, std::chrono::seconds(2));
}

TEST(CommandLine, ServeAndRestoreTakeADatabaseAndABucket) {
  const std::string flags = " --data d --meta postgresql://u@a,b/db --objects s3://bucket/p --instance-role";
  server::StoreChoice expected;
  expected.postgres_url = "postgresql://u@a,b/db";
  expected.s3_url = "s3://bucket/p";
  expected.instance_role = true;
  EXPECT_EQ(parse_as<ServeCommand>("serve" + flags).options.stores, expected);
  EXPECT_EQ(parse_as<RestoreCommand>("restore b" + flags).stores, expected);
  EXPECT_TRUE(parse_as<ServeCommand>("serve --data d").options.direct);
  EXPECT_FALSE(parse_as<ServeCommand>("serve --data d --direct off").options.direct);
}

TEST(CommandLine, ARefusedStoreIsNotRepeatedWithItsPassword) {
  for (const char* line :
       {"serve --data d --meta postgre://u:hunter2@h/db", "serve --data d --objects https://k:hunter2@h",
        "serve --data d postgresql://u:hunter2@h/db"}) {
    const Result<Parsed> parsed = parse(line);
    ASSERT_FALSE(parsed) << line;
    EXPECT_THAT(parsed.error().message, testing::Not(HasSubstr("hunter2")));
  }
}

TEST(CommandLine, AProxyTakesSeveralInvitationsAndHasAPortOfItsOwn) {
  const auto proxy =
      parse_as<ProxyCommand>("proxy --data d --join a --join b --listen 0.0.0.0 --cache-size 1G");
  EXPECT_THAT(proxy.invitations, testing::ElementsAre("a", "b"));
  EXPECT_EQ(proxy.listen.text(), "0.0.0.0:7401");
  EXPECT_EQ(proxy.cache_size, kGiB);
}

TEST(CommandLine, OnlyANewVolumeCanBeEncrypted) {
  EXPECT_TRUE(parse_as<VolumeCommand>("volume create v --data d --encrypt").settings.encrypt);
  EXPECT_FALSE(parse("volume set v --data d --retention 1h --encrypt"));
}

TEST(CommandLine, MountTakesEveryFlag) {
  const auto mount = parse_as<MountCommand>(
      "mount disk here --foreground --allow-other --read-only --cache-size 1G --memory-size 2M "
      "--dirty-size=3K "
      "--fsync local --ids map");
  EXPECT_EQ(mount.name, "disk");
  EXPECT_EQ(mount.mount_point, "here");
  EXPECT_TRUE(mount.foreground && mount.fuse.allow_other && mount.fuse.read_only && mount.client.fsync_local);
  EXPECT_EQ(mount.client.cache_size, kGiB);
  EXPECT_EQ(mount.client.memory_size, 2 * kMiB);
  EXPECT_EQ(mount.client.dirty_size, 3 * kKiB);
  EXPECT_FALSE(mount.fuse.raw_ids);
  EXPECT_EQ(parse_as<MountCommand>("mount disk here").fuse.raw_ids, geteuid() == 0);
}

TEST(CommandLine, NameMayBeThatOfACommand) {
  EXPECT_EQ(parse_as<MountCommand>("mount up sync").mount_point, "sync");
  EXPECT_EQ(parse_as<StatusCommand>("status down").path, "down");
  EXPECT_EQ(parse_as<VolumeCommand>("volume create list --data d").name, "list");
}

TEST(CommandLine, VolumeCommandsAreToldApart) {
  EXPECT_TRUE(parse_as<VolumeCommand>("volume create a --data d").create);
  const auto set = parse_as<VolumeCommand>("volume set a --compression zstd --data d");
  EXPECT_FALSE(set.create);
  EXPECT_EQ(set.settings.compression, chunk::Compression::kZstd);
  EXPECT_FALSE(set.settings.retention);
  EXPECT_EQ(parse_as<VolumeCommand>("volume set a --retention 0s --data d").settings.retention,
            std::chrono::seconds(0));
  EXPECT_TRUE(parse_as<ListVolumesCommand>("volume list --json --data d").json);
}

TEST(CommandLine, QuotaLimitsAreSetLiftedOrLeft) {
  const auto quota = parse_as<QuotaCommand>("quota set team:/a/b --bytes 1.5T --inodes none --data d");
  EXPECT_EQ(quota.folder.name, "team");
  EXPECT_EQ(quota.folder.path, "/a/b");
  EXPECT_EQ(quota.bytes.value().most, 1536 * kGiB);
  EXPECT_FALSE(quota.inodes.value().most);
  EXPECT_FALSE(parse_as<QuotaCommand>("quota set team --bytes 0 --data d").inodes);
  EXPECT_EQ(parse_as<QuotaCommand>("quota get team --data d").folder.path, "/");
}

TEST(CommandLine, PutTakesItsPathsInEitherOrder) {
  for (const char* line : {"put ./a:b far:/to", "put far:to ./a:b"}) {
    const auto put = parse_as<PutCommand>(line);
    EXPECT_EQ(put.from, "./a:b");
    EXPECT_EQ(put.to.text(), "far:/to");
  }
  EXPECT_EQ(parse_as<PutCommand>("put - far:/to").from, "-");
  EXPECT_EQ(parse_as<SnapshotCommand>("snapshot create list diff").name, "diff");
}

TEST(CommandLine, BenchMeasuresOrCompares) {
  const auto bench =
      parse_as<BenchCommand>("bench warm --workloads small-edit,stat-storm --file-size 1M --files 3");
  EXPECT_EQ(bench.options.path, "warm");
  EXPECT_THAT(bench.options.workloads, testing::ElementsAre("small-edit", "stat-storm"));
  EXPECT_EQ(bench.options.file_size, kMiB);
  EXPECT_EQ(bench.options.files, 3);
  EXPECT_EQ(parse_as<CompareCommand>("bench compare a b").threshold_pct, 5);
  EXPECT_EQ(parse_as<CompareCommand>("bench compare a b --threshold-pct 2.5").threshold_pct, 2.5);
}

TEST(CommandLine, HelpAndVersionRunNothing) {
  EXPECT_THAT(must(parse("--version")).text, testing::StartsWith("hither 0."));
  EXPECT_THAT(must(parse("--help")).text, HasSubstr("unmount"));
  EXPECT_THAT(must(parse("help mount")).text, HasSubstr("--dirty-size"));
  EXPECT_FALSE(must(parse("down --help")).command.has_value());
}

TEST(CommandLine, WrongCallIsOneSentenceThatNamesTheFault) {
  for (const auto& [line, fault] : {std::pair{"", "hither --help"},
                                    {"frobnicate", "'frobnicate'"},
                                    {"volume", "hither volume --help"},
                                    {"serve", "--data"},
                                    {"serve --data d --listen 7400", "HOST:PORT"},
                                    {"serve --data d --meta mysql://x", "sqlite, memory or postgresql://"},
                                    {"serve --data d --objects gs://x", "a folder, memory or s3://"},
                                    {"serve --data d --lease-time 0", "out of range"},
                                    {"invite --data d --expires soon", "not a time"},
                                    {"volume set a --data d", "--compression"},
                                    {"volume create a --data d --compression gzip", "lz4"},
                                    {"join x --name a/b", "'a/b'"},
                                    {"mount disk", "MOUNTPOINT"},
                                    {"mount disk here --cache-size lots", "--cache-size"},
                                    {"mount disk here --bogus", "'--bogus'"},
                                    {"mount disk here --at soon", "not a time"},
                                    {"mount disk here --at now --snapshot s", "--snapshot"},
                                    {"volume set a --retention forever --data d", "not a time"},
                                    {"quota set a --data d", "--bytes"},
                                    {"quota set a --inodes -1 --data d", "--inodes"},
                                    {"quota get /a --data d", "NAME:/"},
                                    {"snapshot", "hither snapshot --help"},
                                    {"snapshot create here", "SNAPSHOT"},
                                    {"clone here", "NEW_PATH"},
                                    {"watch here --window 0", "--window"},
                                    {"put a b", "NAME:/"},
                                    {"put a far:/b --if-absent --if-generation 1", "--if-absent"},
                                    {"get far:/a - --json", "standard output"},
                                    {"restore folder good", "hither snapshot restore"},
                                    {"warm", "PATH"},
                                    {"bench", "PATH"},
                                    {"bench . --workloads fast", "stat-storm"},
                                    {"bench . --files 0", "--files"},
                                    {"bench . --file-size 0", "--file-size"},
                                    {"bench . --mount-cmd true", "--unmount-cmd"},
                                    {"bench compare a", "B"},
                                    {"bench compare a b --threshold-pct nan", "--threshold-pct"},
                                    {"sync a b", "'b'"}}) {
    const Result<Parsed> parsed = parse(line);
    ASSERT_FALSE(parsed) << line;
    EXPECT_THAT(parsed.error().message, HasSubstr(fault));
    EXPECT_THAT(parsed.error().message, HasSubstr("; "));
    EXPECT_FALSE(parsed.error().message.contains('\n'));
  }
}

}  // namespace
}  // namespace hither::cli
