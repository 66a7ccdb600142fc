// Disks that fill up or lose power, under the journal and under the server.
#include <gmock/gmock.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

struct Disks : WithFuse {
  /// Of the one mount.
  Path last_segment() {
    std::string last;
    for (const Path& file : files_below(client().state() / "hither/journals")) {
      last = file.text().ends_with(".log") ? std::max(last, file.text()) : last;
    }
    return Path(last);
  }
};

TEST_F(Disks, ATornTailOfTheJournalIsDroppedAndAllBeforeItIsSent) {
  start_server();
  const Path top = mount_client().root() / "top";
  make_folder(top);
  client().sync();
  server().kill();
  put(top / "whole", "whole");
  put(top / "torn", "torn");
  client().kill();
  must(sys(truncate(last_segment(), stat_of(last_segment()).st_size - 1)));
  server().start();
  client().mount();
  EXPECT_EQ(get(top / "whole"), "whole");
  EXPECT_EQ(get(top / "torn"), "");
  EXPECT_THAT(client().log(), testing::HasSubstr("torn"));
}

TEST_F(Disks, AFullOneUnderTheJournalRefusesWritesAllowsRemovalsAndRecovers) {
  REQUIRE_ROOT();
  start_server();
  const Path state = new_client().state();
  make_folder(state);
  must(sys(mount("tmpfs", state, "tmpfs", 0, "size=4m")));
  client().join(server().invite());
  client().mount();
  const Path root = client().root();
  make_folder(root / "folder");
  put(root / "folder/old", "old");
  put(root / "kept", "kept");
  client().remount();

  EXPECT_ERRNO(write_at(must_open(state / "filler", O_WRONLY | O_CREAT), 0, std::string(5 * kMiB, 'x')),
               ENOSPC);
  EXPECT_ERRNO(write_at(must_open(root / "kept", O_WRONLY), 0, "lost"), ENOSPC);
  EXPECT_ERRNO(sys(mkdir(root / "new", 0755)), ENOSPC);
  EXPECT_OK(sys(unlink(root / "folder/old")));
  EXPECT_OK(sys(rmdir(root / "folder")));
  EXPECT_EQ(client().status("safe"), "true");

  must(sys(unlink(state / "filler")));
  put(root / "new", "new");
  const Path other = mount_client().root();
  EXPECT_EQ(names_in(other), (Names{"kept", "new"}));
  EXPECT_EQ(get(other / "kept") + get(other / "new"), "keptnew");
}

TEST_F(Disks, AServerThatLosesPowerKeepsWhatWasSyncedAndIsOnlyAPause) {
  REQUIRE_ROOT();
  if (!exists(Path("/dev/loop-control"))) {
    GTEST_SKIP() << "this needs loop devices";
  }
  constexpr unsigned long kShutDown = _IOR('X', 125, std::uint32_t);  // ext4 then writes nothing more,
  constexpr std::uint32_t kAtOnce = 2;                                // not even its journal.
  const Path image = local_folder("disk") / "image";
  const Path data = new_server().data();
  const auto attach = [&] { must_run({.words = {"mount", "-o", "loop", image.text(), data.text()}}); };
  must_run({.words = {"/sbin/mkfs.ext4", "-q", image.text(), "1G"}});
  make_folder(data);
  attach();
  server().start();
  const Path root = mount_client().root();
  const auto content = [](int number) {
    return random_bytes(number % 4 == 0 ? kMiB : 3000, static_cast<std::uint64_t>(number));
  };

  for (int round = 0; round < 3; ++round) {
    const Path folder = root / numbered("round-", round);
    make_folder(folder);
    Event under_way;
    Event back;
    Process writer([&] {
      for (int number = 0; !back.is_set(); ++number) {
        const Descriptor file = must_open(folder / std::to_string(number), O_WRONLY | O_CREAT);
        put(file, 0, content(1000 * round + number));
        must(sys(fsync(file.get())));
        if (number == 5) {
          under_way.set();
        }
      }
    });
    under_way.wait();
    // It stops first, since a machine without power does not see its disk fail.
    server().signal(SIGSTOP);
    must(sys(ioctl(must_open(data, O_RDONLY).get(), kShutDown, &kAtOnce)));
    server().kill();
    must(sys(umount(data)));
    attach();
    server().start();
    back.set();
    EXPECT_EQ(writer.wait(), 0);
    client().unmount();
    client().delete_cache();
    client().mount();
    EXPECT_GT(names_in(folder).size(), 5U);
    for (int number = 0; std::cmp_less(number, names_in(folder).size()); ++number) {
      EXPECT_EQ(summary(get(folder / std::to_string(number))), summary(content(1000 * round + number)));
    }
  }
  must_run(server().command({"fsck", "--verify-data"}));
}

}  // namespace
}  // namespace hither::e2e
