#include "cli/mount_table.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <filesystem>

#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::cli {
namespace {

constexpr std::string_view kMountinfo =
    "20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
    "30 20 0:40 / /my\\040disk rw shared:2 master:3 - fuse.hither disk@0a1b rw,user_id=1000,group_id=100\n"
    "31 30 0:41 / /my\\040disk/tmp rw - tmpfs  rw\n"
    "32 20 0:42 / /stack rw - fuse.hither under@1 rw,user_id=0,group_id=0\n"
    "33 32 0:43 / /stack rw - fuse.hither over@2 rw,user_id=0,group_id=0\n"
    "not a mount\n";

TEST(MountTable, ReadsEscapesAndOwners) {
  const MountTable table(kMountinfo);
  ASSERT_EQ(table.entries().size(), 5U);
  const MountEntry& mount = table.entries()[1];
  EXPECT_EQ(mount.point, "/my disk");
  EXPECT_EQ(mount.profile(), "disk");
  EXPECT_EQ(mount.owner, 1000U);
}

TEST(MountTable, FindsTheDeepestAndTopmostMount) {
  const MountTable table(kMountinfo);
  EXPECT_EQ(table.holding("/my disk/a/b")->source, "disk@0a1b");
  EXPECT_EQ(table.holding("/my disk/tmp/a")->type, "tmpfs");
  EXPECT_EQ(table.holding("/my disks")->type, "ext4");
  EXPECT_EQ(table.holding("/stack")->profile(), "over");
}

TEST(MountTable, FollowsLinksUpToAMountWithoutTouchingIt) {
  const TempFolder folder;
  const std::string root = std::filesystem::canonical(folder.path());
  // The mount point does not exist, so any look at it would fail.
  const MountTable table(fmt::format("30 20 0:40 / {}/disk rw - fuse.hither disk@1 rw,user_id=0\n", root));
  std::filesystem::create_symlink("disk/inner", root + "/link");
  std::filesystem::create_symlink("loop", root + "/loop");
  EXPECT_EQ(must(table.resolve(root + "/link/./a//../b/")), root + "/disk/inner/b");
  EXPECT_EQ(must(table.find_hither(root + "/link")).source, "disk@1");
  EXPECT_ERRNO(table.find_hither(root + "/disk/.."), EINVAL);
  EXPECT_ERRNO(table.find_hither(root + "/missing"), ENOENT);
  EXPECT_ERRNO(table.find_hither(root + "/loop"), ELOOP);
}

}  // namespace
}  // namespace hither::cli
