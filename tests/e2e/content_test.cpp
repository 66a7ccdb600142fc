// The bytes of files on one mount.
#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

constexpr off_t kMebibyte = off_t{1} << 20U;
constexpr off_t kTebibyte = off_t{1} << 40U;

class Content : public OneMount {
 protected:
  [[nodiscard]] Descriptor open_file(int flags = 0) const {
    return must_open(root_ / "file", O_RDWR | O_CREAT | flags);
  }

  /// Once with the changes unsent, and once from the server.
  void check_before_and_after_remount(const std::function<void(const Descriptor&)>& check) {
    check(open_file());
    client().remount();
    SCOPED_TRACE("after a remount");
    check(open_file());
  }
};

TEST_F(Content, SeekFindsDataAndHoles) {
  put(open_file(), kMebibyte, random_bytes(kMiB));
  put(open_file(), 100 * kMebibyte, random_bytes(kMiB));
  must(sys(truncate(root_ / "file", 200 * kMebibyte)));
  check_before_and_after_remount([](const Descriptor& file) {
    EXPECT_EQ(lseek(file.get(), 0, SEEK_HOLE), 0);
    EXPECT_EQ(lseek(file.get(), 0, SEEK_DATA), kMebibyte);
    EXPECT_EQ(lseek(file.get(), kMebibyte + 5, SEEK_DATA), kMebibyte + 5);
    EXPECT_EQ(lseek(file.get(), kMebibyte, SEEK_HOLE), 2 * kMebibyte);
    EXPECT_EQ(lseek(file.get(), 2 * kMebibyte, SEEK_DATA), 100 * kMebibyte);
    EXPECT_ERRNO(sys(lseek(file.get(), 101 * kMebibyte, SEEK_DATA)), ENXIO);
    EXPECT_ERRNO(sys(lseek(file.get(), 200 * kMebibyte, SEEK_HOLE)), ENXIO);
  });
  must(sys(unlink(root_ / "file")));
}

TEST_F(Content, BlocksCountDataAndNotHolesOrOverwrites) {
  put(open_file(), 0, random_bytes(4 * kMiB));
  put(open_file(), 0, random_bytes(kMiB, 2));
  EXPECT_EQ(stat_of(root_ / "file").st_blocks * S_BLKSIZE, 4 * kMebibyte);
  must(sys(fallocate(open_file().get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, kMebibyte, kMebibyte)));
  must(sys(truncate(root_ / "file", 8 * kMebibyte)));
  check_before_and_after_remount([](const Descriptor& file) {
    EXPECT_EQ(stat_of(file).st_blocks * S_BLKSIZE, 3 * kMebibyte);
    EXPECT_EQ(lseek(file.get(), 0, SEEK_HOLE), kMebibyte);
  });
}

TEST_F(Content, ATebibyteSparseFileCostsNextToNothing) {
  must(sys(ftruncate(open_file().get(), kTebibyte)));
  EXPECT_EQ(stat_of(root_ / "file").st_blocks, 0);
  put(open_file(), kTebibyte - 3, "end");
  client().sync();
  EXPECT_LT(client().count("chunk_bytes_sent"), 4 * kKiB);
  check_before_and_after_remount([](const Descriptor& file) {
    EXPECT_EQ(stat_of(file).st_size, kTebibyte);
    EXPECT_LE(stat_of(file).st_blocks, 8);
    EXPECT_EQ(get(file, kTebibyte / 2, 4), std::string(4, '\0'));
    EXPECT_EQ(get(file, kTebibyte - 4, 100), std::string(1, '\0') + "end");
    EXPECT_GE(lseek(file.get(), 0, SEEK_DATA), kTebibyte - 4096);
  });
}

TEST_F(Content, GrowingPastTheLargestFileFailsWithEfbig) {
  const Descriptor file = open_file();
  EXPECT_ERRNO(sys(ftruncate(file.get(), 16 * kTebibyte)), EFBIG);
  EXPECT_ERRNO(sys(pwrite(file.get(), "x", 1, 16 * kTebibyte)), EFBIG);
  EXPECT_ERRNO(sys(fallocate(file.get(), 0, 16 * kTebibyte, 1)), EFBIG);
  EXPECT_EQ(stat_of(file).st_size, 0);
}

TEST_F(Content, FallocatePunchesZeroesAndGrows) {
  const int keep = FALLOC_FL_KEEP_SIZE;
  put(root_ / "file", "0123456789");
  must(sys(fallocate(open_file().get(), FALLOC_FL_PUNCH_HOLE | keep, 1, 2)));
  must(sys(fallocate(open_file().get(), FALLOC_FL_ZERO_RANGE, 8, 4)));
  must(sys(fallocate(open_file().get(), 0, 0, 14)));
  must(sys(fallocate(open_file().get(), keep, 0, 100)));
  EXPECT_ERRNO(sys(fallocate(open_file().get(), FALLOC_FL_COLLAPSE_RANGE, 0, 4096)), EOPNOTSUPP);
  EXPECT_EQ(get(root_ / "file"), "0" + std::string(2, '\0') + "34567" + std::string(6, '\0'));
}

TEST_F(Content, WhatATruncateCutOffDoesNotComeBack) {
  put(root_ / "file", "0123456789");
  client().sync();
  must(sys(truncate(root_ / "file", 4)));
  must(sys(truncate(root_ / "file", 10)));
  EXPECT_EQ(get(root_ / "file"), "0123" + std::string(6, '\0'));
}

TEST_F(Content, DirectAndCachedDescriptorsAgree) {
  alignas(4096) std::array<char, 8192> block{};
  const Descriptor cached = open_file();
  const Descriptor direct = open_file(O_DIRECT);
  put(cached, 0, std::string(block.size(), 'c'));
  EXPECT_EQ(get(cached, 0, 1), "c");
  EXPECT_EQ(pread(direct.get(), block.data(), block.size(), 0), std::ssize(block));
  EXPECT_EQ(block.back(), 'c');
  block.fill('d');
  EXPECT_EQ(pwrite(direct.get(), block.data(), block.size(), 4096), std::ssize(block));
  EXPECT_EQ(get(cached, 4095, 2), "cd");
  EXPECT_EQ(stat_of(cached).st_size, 3 * 4096);
}

TEST_F(Content, AppendsGoToTheEndAndReachCachedReaders) {
  const Descriptor plain = open_file();
  const Descriptor appender = open_file(O_APPEND);
  put(plain, 0, "one");
  EXPECT_EQ(get(plain, 0, 100), "one");
  write_once(appender, " two");
  EXPECT_EQ(lseek(appender.get(), 0, SEEK_CUR), 7);
  EXPECT_EQ(get(plain, 0, 100), "one two");
  must(sys(ftruncate(plain.get(), 2)));
  write_once(appender, "ly");
  EXPECT_EQ(get(plain, 0, 100), "only");
}

TEST_F(Content, AppendCanBeTurnedOnAndOffWithFcntl) {
  put(root_ / "file", "0123");
  const Descriptor file = open_file(O_APPEND);
  must(sys(fcntl(file.get(), F_SETFL, 0)));
  put(file, 0, "a");
  must(sys(fcntl(file.get(), F_SETFL, O_APPEND)));
  write_once(file, "b");
  EXPECT_EQ(get(root_ / "file"), "a123b");
}

TEST_F(Content, ASharedMappingAndReadsAndWritesSeeEachOther) {
  const Descriptor file = open_file();
  must(sys(ftruncate(file.get(), kMebibyte)));
  Mapping mapping(file, kMiB);
  mapping.store(4090, "across pages");
  EXPECT_EQ(get(file, 4090, 12), "across pages");
  put(file, 4090, "ACROSS");
  EXPECT_EQ(mapping.load(4090, 12), "ACROSS pages");
  run_together({[&] { mapping.store(0, "from a child"); }});
  EXPECT_EQ(mapping.load(0, 12), "from a child");
}

TEST_F(Content, StoresAfterTheDescriptorIsClosedAreKept) {
  put(root_ / "file", "......");
  Mapping(open_file(), 6).store(0, "first");
  {
    Mapping mapping(open_file(), 6);
    mapping.store(5, "!");
  }
  check_before_and_after_remount([](const Descriptor& file) { EXPECT_EQ(get(file, 0, 100), "first!"); });
}

TEST_F(Content, AProgramRunsFromTheMount) {
  must_run({.words = {"cp", "/bin/sh", (root_ / "sh").text()}});
  check_before_and_after_remount([&](const Descriptor& /*file*/) {
    EXPECT_EQ(must_run({.words = {(root_ / "sh").text(), "-c", "echo ran"}}), "ran\n");
  });
}

TEST_F(Content, AnUnlinkedOpenFileWorksAndLeavesNoName) {
  const std::string bytes = random_bytes(3 * kMiB);
  const Descriptor file = open_file();
  put(file, 0, bytes);
  must(sys(unlink(root_ / "file")));
  EXPECT_EQ(names_in(root_), Names());
  client().sync();
  put(root_ / "file", "another");

  put(file, bytes.size(), "more");
  must(sys(fchmod(file.get(), 0600)));
  must(sys(fsync(file.get())));
  EXPECT_EQ(posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED), 0);
  EXPECT_EQ(summary(get(file, 0, 4 * kMiB)), summary(bytes + "more"));
  EXPECT_EQ(stat_of(file).st_nlink, 0U);
  EXPECT_EQ(summary(get(Path(numbered("/proc/self/fd/", file.get())))), summary(bytes + "more"));
}

TEST_F(Content, AnOpenFolderThatIsRemovedIsEmptyAndTakesNoNames) {
  make_folder(root_ / "folder");
  const Descriptor folder = must_open(root_ / "folder", O_RDONLY);
  must(sys(rmdir(root_ / "folder")));
  client().sync();
  EXPECT_EQ(stat_of(folder).st_nlink, 0U);
  EXPECT_ERRNO(sys(mkdirat(folder.get(), "inner", 0755)), ENOENT);
}

}  // namespace
}  // namespace hither::e2e
