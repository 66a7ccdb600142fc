// gc, fsck, backup and restore, beside real mounts, damage and a full disk.
#include <gmock/gmock.h>
#include <sys/mount.h>

#include <filesystem>
#include <random>

#include "e2e/fixtures.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;

struct Upkeep : WithFuse {
  /// The largest first.
  std::vector<Path> objects() {
    std::vector<Path> found = files_below(server().data() / "volumes/default/objects");
    std::erase_if(found, [](const Path& file) { return file.text().ends_with("/format"); });
    return found;
  }

  static Result<void> write_durably(const Path& path, std::string_view bytes) {
    HITHER_ASSIGN(const Descriptor file, try_open(path, O_WRONLY | O_CREAT | O_TRUNC));
    HITHER_TRY(write_at(file, 0, bytes));
    HITHER_TRY(sys(fsync(file.get())));
    return {};
  }
};

TEST_F(Upkeep, GcFreesAllThatWasRemovedAndOnlyAfterItsGrace) {
  start_server();
  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  const Path root = mount_client().root();
  must(write_durably(root / "large", random_bytes(3 * kMiB)));
  must(write_durably(root / "small", "small"));
  must(sys(unlink(root / "large")));
  must(sys(unlink(root / "small")));
  client().unmount();
  const std::size_t before = objects().size();
  must_run(server().command({"gc"}));
  EXPECT_THAT(must_run(server().command({"gc", "--grace", "0s", "--dry-run"})), HasSubstr("would collect"));
  EXPECT_EQ(objects().size(), before);
  EXPECT_THAT(must_run(server().command({"gc", "--grace", "0s"})), HasSubstr("freed 3.0 MiB"));
  EXPECT_EQ(objects().size(), 0U);
}

TEST_F(Upkeep, CopyOutOfAnUnlinkedFileHasItsBytes) {
  start_server();
  const Path root = mount_client().root();
  must(write_durably(root / "source", "bytes"));
  const Descriptor source = must_open(root / "source", O_RDONLY);
  must(sys(unlink(root / "source")));
  EXPECT_EQ(must(copy_range(source, 0, must_open(root / "copy", O_WRONLY | O_CREAT), 0, 5)), 5);
  EXPECT_EQ(get(root / "copy"), "bytes");
}

TEST_F(Upkeep, DamagedObjectGivesEioForItsRangeIsNamedAndIsMendedByTheSameBytes) {
  start_server();
  const std::string bytes = random_bytes(900 * kKiB);
  must(write_durably(mount_client().root() / "file", bytes));
  const Path object = objects().at(0);
  put(must_open(object, O_WRONLY), 800 * kKiB, "damage");

  const Path root = mount_client().root();
  {
    const Descriptor file = must_open(root / "file", O_RDONLY | O_DIRECT);
    EXPECT_EQ(summary(get(file, 4 * kKiB, 4 * kKiB)), summary(bytes.substr(4 * kKiB, 4 * kKiB)));
    std::string all(bytes.size(), '\0');
    EXPECT_ERRNO(read_at(file, 0, all), EIO);
  }
  // A reader does not wait for the server to hear of damage.
  const std::string name = std::filesystem::path(object.text()).filename();
  await("the server to name the object", [&] { return server().log().contains(name); });
  const Outcome checked = run(server().command({"fsck", "--verify-data"}));
  EXPECT_EQ(checked.status, 1);
  EXPECT_THAT(checked.output, HasSubstr("damaged: /file"));
  EXPECT_EQ(run(server().command({"backup", local_folder("backup").text()})).status, 1);

  must(write_durably(root / "from-elsewhere", bytes));
  EXPECT_EQ(summary(get(mount_client().root() / "file")), summary(bytes));
}

TEST_F(Upkeep, RestoredBackupShowsTheSameTreeToAClientThatJoinedBefore) {
  start_server();
  const Path root = mount_client().root();
  make_folder(root / "folder");
  put(root / "folder/large", random_bytes(6 * kMiB));
  put(root / "small", "small");
  put(root / "same", "small");
  must(sys(link(root / "small", root / "folder/second")));
  must(sys(symlink("small", root / "pointer")));
  must(set_xattr(root / "folder", "user.colour", "green"));
  must_run(server().command({"volume", "create", "spare"}));
  const Path backup = local_folder("backup");
  {
    const Descriptor unlinked = must_open(root / "unlinked", O_RDWR | O_CREAT);
    write_once(unlinked, "open");
    must(sys(unlink(root / "unlinked")));
    client().sync();
    must_run(server().command({"backup", backup.text()}));
  }
  const std::string tree = describe_tree(root, Detail::kExact);
  put(root / "later", "not in the backup");
  client().unmount();
  EXPECT_THAT(run(server().command({"backup", backup.text()})).errors, HasSubstr("is not empty"));
  EXPECT_THAT(run(server().command({"restore", backup.text()})).errors, HasSubstr("is in use"));
  server().stop();
  EXPECT_THAT(run(server().command({"restore", backup.text()})).errors, HasSubstr("is not empty"));
  EXPECT_THAT(run({.words = {program(), "serve", "--data", backup.text()}}).errors, HasSubstr("is a backup"));

  std::filesystem::remove_all(server().data().text());
  EXPECT_THAT(run(server().command({"restore", root.text()})).errors, HasSubstr("not a finished backup"));
  must(sys(rename(backup / "volumes/spare", backup / "spare")));
  EXPECT_THAT(run(server().command({"restore", backup.text()})).errors, HasSubstr("has lost some"));
  must(sys(rename(backup / "spare", backup / "volumes/spare")));
  must_run(server().command({"restore", backup.text()}));
  server().start();
  client().delete_cache();
  client().mount();
  EXPECT_EQ(describe_tree(root, Detail::kExact), tree);
  must_run(server().command({"gc", "--grace", "0s"}));
  EXPECT_THAT(must_run(server().command({"fsck", "--verify-data"})), HasSubstr("clean (6 inodes"));
}

TEST_F(Upkeep, AJournalFromBeforeARestoreIsKeptUntilItsOwnerDeletesIt) {
  start_server();
  const Path root = mount_client().root();
  const Path backup = local_folder("backup");
  must_run(server().command({"backup", backup.text()}));
  put(root / "later", "not in the backup");
  client().sync();
  client().kill();
  server().stop();
  std::filesystem::remove_all(server().data().text());
  must_run(server().command({"restore", backup.text()}));
  server().start();

  client().mount();
  const Path journals = client().state() / "hither/journals";
  const std::string told = run(client().command({"sync", root.text()})).errors;
  EXPECT_THAT(told, HasSubstr("may lack that mount's last changes; they are kept in " + journals.text()));
  client().unmount();
  must_run({.words = {"grep", "-rq", "not in the backup", journals.text()}});
  std::filesystem::remove_all(journals.text());
  client().mount();
  client().sync();
}

TEST_F(Upkeep, RemovingTheFileThatFilledTheServersDiskCuresIt) {
  REQUIRE_ROOT();
  const Path disk = local_folder("disk");
  must(sys(mount("tmpfs", disk, "tmpfs", 0, "size=48m")));
  start_server({"--objects", disk.text()});
  const Path root = mount_client().root();
  must(write_durably(root / "filler", random_bytes(12 * kMiB, 1)));
  {
    const Descriptor file = must_open(root / "filler", O_WRONLY);
    std::ignore = write_at(file, 12 * kMiB, random_bytes(24 * kMiB, 2));  // It may be refused already.
    EXPECT_ERRNO(sys(fsync(file.get())), ENOSPC);
  }
  must(sys(unlink(root / "filler")));
  const std::string bytes = random_bytes(12 * kMiB, 3);
  await("space to return", [&] { return write_durably(root / "next", bytes).has_value(); });
  EXPECT_EQ(summary(get(mount_client().root() / "next")), summary(bytes));
  EXPECT_THAT(must_run(client().command({"status", root.text()})), HasSubstr("was shortened for space"));
  EXPECT_THAT(must_run(server().command({"volume", "list"})), HasSubstr("was shortened for space"));
}

/// HITHER_KILLS sets how many.
TEST_F(Upkeep, RandomKillsUnderLoadLoseNoFsyncedByte) {
  const char* asked = getenv("HITHER_KILLS");  // NOLINT(concurrency-mt-unsafe): nothing sets variables.
  const int kills = asked == nullptr ? 6 : std::stoi(asked);
  start_server();
  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  const Path root = mount_client().root();
  const Path receipts = local_folder("receipts");
  const auto content = [](int number) {
    return random_bytes(number % 5 == 0 ? 700 * kKiB : 3000, static_cast<std::uint64_t>(number % 50));
  };
  std::mt19937 random(static_cast<unsigned>(kills));
  for (int round = 0; round < kills && !HasFailure(); ++round) {
    note_progress();
    Event stop;
    const bool kill_client = random() % 2 == 0;
    Process writer([&] {
      for (int number = 0; !stop.is_set(); ++number) {
        const Result<void> written =
            write_durably(root / numbered("draft-", number), content(round + number));
        const bool kept = written &&
                          rename(root / numbered("draft-", number), root / numbered("file-", number)) == 0 &&
                          fsync(try_open(root, O_RDONLY).value_or(Descriptor()).get()) == 0;
        if (!kept) {
          EXPECT_TRUE(kill_client) << "the death of a server must be only a pause";
          return;
        }
        put(receipts / std::to_string(number), "");
      }
    });
    Process collector([&] {
      while (!stop.is_set()) {
        run(server().command({"gc", "--grace", "0s"}));
      }
    });
    await("the first file", [&] { return exists(receipts / "0"); });
    std::this_thread::sleep_for(std::chrono::microseconds(random() % 150'000));
    if (kill_client) {
      client().kill();
    } else {
      server().kill();
      server().start();
    }
    stop.set();
    EXPECT_EQ(writer.wait(), 0);
    collector.wait();
    if (!kill_client) {
      client().unmount();
    }
    client().delete_cache();
    client().mount();
    for (const std::string& number : names_in(receipts)) {
      EXPECT_EQ(summary(get(root / ("file-" + number))), summary(content(round + std::stoi(number))))
          << round;
      must(sys(unlink(receipts / number)));
    }
    must_run(server().command({"fsck", "--verify-data"}));
  }
}

}  // namespace
}  // namespace hither::e2e
