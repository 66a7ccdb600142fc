#include "base/file.h"

#include <fcntl.h>

#include <filesystem>

#include "base/bytes.h"
#include "support/expect.h"
#include "support/file_size_limit.h"
#include "support/temp_folder.h"

namespace hither {
namespace {

using Names = std::vector<std::string>;

unsigned mode_of(const std::string& path) {
  return static_cast<unsigned>(std::filesystem::status(path).permissions());
}

class File : public testing::Test {
 protected:
  TempFolder folder_;
  std::string path_ = folder_.path("file");
};

TEST_F(File, ADescriptorClosesOnExecAndWithItsLastOwner) {
  int number = -1;
  {
    Descriptor owner;
    EXPECT_FALSE(owner);
    owner = must(open_file(path_, O_RDWR | O_CREAT));
    number = owner.get();
    EXPECT_EQ(fcntl(number, F_GETFD), FD_CLOEXEC);
  }
  EXPECT_EQ(fcntl(number, F_GETFD), -1);
}

TEST_F(File, AMissingFileIsEnoentAndNamed) {
  const auto bytes = read_file(path_);
  ASSERT_FALSE(bytes);
  EXPECT_EQ(bytes.error().code, ENOENT);
  EXPECT_TRUE(bytes.error().message.contains(path_));
}

TEST_F(File, ReadsAWholeRangeOrFails) {
  const Descriptor file = must(open_file(path_, O_RDWR | O_CREAT));
  ASSERT_OK(write_at(file, 5 * kGiB, "abcd"));
  std::string bytes(3, '\0');
  EXPECT_OK(read_at(file, (5 * kGiB) + 1, bytes));
  EXPECT_EQ(bytes, "bcd");
  EXPECT_ERRNO(read_at(file, (5 * kGiB) + 2, bytes), EIO);
}

TEST_F(File, ReplacingSetsContentAndModeAndLeavesNoDraft) {
  const std::string bytes = random_bytes(100'000);
  ASSERT_OK(replace_file(path_, "old"));
  ASSERT_OK(replace_file(path_, bytes, 0400));
  EXPECT_TRUE(must(read_file(path_)) == bytes);
  EXPECT_EQ(mode_of(path_), 0400U);
  EXPECT_EQ(must(list_folder(folder_.path())), Names{"file"});
}

TEST_F(File, AFailedReplacementKeepsTheOldContent) {
  ASSERT_OK(replace_file(path_, "old"));
  {
    const FileSizeLimit limit(64 * kKiB);
    EXPECT_ERRNO(replace_file(path_, std::string(kMiB, 'x')), EFBIG);
  }
  EXPECT_EQ(must(read_file(path_)), "old");
  EXPECT_EQ(must(list_folder(folder_.path())), Names{"file"});
}

TEST_F(File, MakesPrivateFoldersWithTheirParents) {
  ASSERT_OK(make_folders(folder_.path("a/b/")));
  EXPECT_OK(make_folders(folder_.path("a/b")));
  EXPECT_EQ(mode_of(folder_.path("a")), 0700U);
  EXPECT_EQ(mode_of(folder_.path("a/b")), 0700U);
}

TEST_F(File, CannotMakeAFolderWhereAFileIs) {
  ASSERT_OK(replace_file(path_, ""));
  EXPECT_ERRNO(make_folders(path_), EEXIST);
  EXPECT_ERRNO(sync_folder(path_), ENOTDIR);
}

TEST_F(File, ListsAFolderInOrder) {
  for (const char* name : {"b", ".hidden", "c", "a"}) {
    must(replace_file(folder_.path(name), ""));
  }
  EXPECT_EQ(must(list_folder(folder_.path())), (Names{".hidden", "a", "b", "c"}));
  EXPECT_ERRNO(list_folder(folder_.path("missing")), ENOENT);
}

TEST_F(File, ALockHasOneHolderUntilItIsClosed) {
  {
    const Descriptor held = must(lock_file(path_));
    EXPECT_ERRNO(lock_file(path_), EWOULDBLOCK);
  }
  EXPECT_OK(lock_file(path_));
}

}  // namespace
}  // namespace hither
