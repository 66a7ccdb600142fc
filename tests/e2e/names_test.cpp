// Names, listings and attributes on one mount.
#include <dirent.h>
#include <sys/socket.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <sys/xattr.h>

#include <algorithm>
#include <memory>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

using Naming = OneMount;

Result<std::int64_t> move(const Path& from, const Path& to, unsigned flags = 0) {
  return sys(renameat2(AT_FDCWD, from, AT_FDCWD, to, flags));
}

TEST_F(Naming, ANameIsAnyBytesUpTo255) {
  Names names{
      std::string(255, 'n'), "\xff\xfe", "caf\xc3\xa9", "cafe\xcc\x81", "Case", "case", "...", " ", "a\nb"};
  std::string& every_byte = names.emplace_back();
  for (int byte = 1; byte < 256; ++byte) {
    every_byte += byte == '/' ? '_' : static_cast<char>(byte);
  }
  for (const std::string& name : names) {
    put(root_ / name, name);
  }
  std::sort(names.begin(), names.end());
  EXPECT_EQ(names_in(root_), names);

  const Path too_long = root_ / std::string(256, 'n');
  EXPECT_ERRNO(try_open(too_long, O_RDONLY), ENAMETOOLONG);
  EXPECT_ERRNO(sys(mkdir(too_long, 0755)), ENAMETOOLONG);
  EXPECT_ERRNO(move(root_ / "case", too_long), ENAMETOOLONG);
}

TEST_F(Naming, ASymbolicLinkKeepsALongTargetByteForByte) {
  const std::string target = "//\xff/../" + std::string(4088, 't');
  must(sys(symlink(target.c_str(), root_ / "link")));
  EXPECT_EQ(link_target(root_ / "link"), target);
  EXPECT_EQ(stat_of(root_ / "link").st_size, 4095);
}

TEST_F(Naming, ABadRenameFailsAsOnExt4AndChangesNothing) {
  for (const char* folder : {"full", "full/inner", "empty"}) {
    make_folder(root_ / folder);
  }
  put(root_ / "file", "text");
  const std::string before = describe_tree(root_, Detail::kExact);
  EXPECT_ERRNO(move(root_ / "full", root_ / "full/inner/self"), EINVAL);
  EXPECT_ERRNO(move(root_ / "empty", root_ / "full"), ENOTEMPTY);
  EXPECT_ERRNO(move(root_ / "empty", root_ / "file"), ENOTDIR);
  EXPECT_ERRNO(move(root_ / "file", root_ / "empty"), EISDIR);
  EXPECT_ERRNO(move(root_ / "full", root_ / "empty", RENAME_NOREPLACE), EEXIST);
  EXPECT_ERRNO(move(root_ / "file", root_ / "absent", RENAME_EXCHANGE), ENOENT);
  EXPECT_EQ(describe_tree(root_, Detail::kExact), before);
}

TEST_F(Naming, ExchangingAFolderAndAFileMovesTheParentsLinkCounts) {
  for (const char* folder : {"left", "left/thing", "right"}) {
    make_folder(root_ / folder);
  }
  put(root_ / "right/thing", "text");
  must(move(root_ / "left/thing", root_ / "right/thing", RENAME_EXCHANGE));
  EXPECT_EQ(get(root_ / "left/thing"), "text");
  EXPECT_EQ(stat_of(root_ / "left").st_nlink, 2U);
  EXPECT_EQ(stat_of(root_ / "right").st_nlink, 3U);
}

TEST_F(Naming, InodeNumbersSurviveARenameAndARemountAndAreNotReused) {
  put(root_ / "file", "");
  put(root_ / "doomed", "");
  const ino_t kept = stat_of(root_ / "file").st_ino;
  const ino_t gone = stat_of(root_ / "doomed").st_ino;
  must(move(root_ / "file", root_ / "doomed"));
  client().remount();
  EXPECT_EQ(stat_of(root_ / "doomed").st_ino, kept);
  put(root_ / "new", "");
  EXPECT_NE(stat_of(root_ / "new").st_ino, kept);
  EXPECT_NE(stat_of(root_ / "new").st_ino, gone);
}

TEST_F(Naming, AFifoCarriesBytes) {
  must(sys(mkfifo(root_ / "fifo", 0600)));
  EXPECT_EQ(stat_of(root_ / "fifo").st_mode, S_IFIFO | 0600U);
  const Descriptor fifo = must_open(root_ / "fifo", O_RDWR);
  write_once(must_open(root_ / "fifo", O_WRONLY), "x");
  char byte = 0;
  EXPECT_EQ(read(fifo.get(), &byte, 1), 1);
  EXPECT_EQ(byte, 'x');
}

TEST_F(Naming, ASocketTakesConnections) {
  // Through a descriptor, because a socket's path must be short.
  const Descriptor folder = must_open(root_, O_PATH);
  sockaddr_un address{.sun_family = AF_UNIX};
  (numbered("/proc/self/fd/", folder.get()) + "/socket").copy(address.sun_path, sizeof(address.sun_path) - 1);
  const Descriptor listener(socket(AF_UNIX, SOCK_STREAM, 0));
  const Descriptor caller(socket(AF_UNIX, SOCK_STREAM, 0));
  must(sys(bind(listener.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address))));
  must(sys(listen(listener.get(), 1)));
  EXPECT_OK(sys(connect(caller.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address))));
  EXPECT_TRUE(S_ISSOCK(stat_of(root_ / "socket").st_mode));
}

TEST_F(Naming, ADeviceNodeKeepsItsNumbersAndCannotBeOpened) {
  REQUIRE_ROOT();
  must(sys(mknod(root_ / "null", S_IFCHR | 0666, makedev(1, 3))));
  must(sys(mknod(root_ / "wide", S_IFBLK | 0600, makedev(4000, 1'000'000))));
  EXPECT_EQ(stat_of(root_ / "wide").st_rdev, makedev(4000, 1'000'000));
  EXPECT_ERRNO(try_open(root_ / "null", O_RDONLY), EACCES);
}

TEST_F(Naming, ExtendedAttributesAreSetListedReplacedAndRemoved) {
  const Path file = root_ / "file";
  put(file, "");
  const std::string binary = random_bytes(3000);
  EXPECT_ERRNO(set_xattr(file, "user.a", "", XATTR_REPLACE), ENODATA);
  must(set_xattr(file, "user.a", "first", XATTR_CREATE));
  EXPECT_ERRNO(set_xattr(file, "user.a", "", XATTR_CREATE), EEXIST);
  must(set_xattr(file, "user.a", binary, XATTR_REPLACE));
  must(set_xattr(file, "user.empty", ""));
  must(set_xattr(file, "user.gone", "x"));
  must(sys(removexattr(file, "user.gone")));
  EXPECT_ERRNO(sys(removexattr(file, "user.gone")), ENODATA);
  EXPECT_EQ(user_xattrs(file), (Names{"user.a", "user.empty"}));
  EXPECT_EQ(must(get_xattr(file, "user.a")), binary);

  char byte = 0;
  EXPECT_EQ(getxattr(file, "user.a", nullptr, 0), 3000);
  EXPECT_ERRNO(sys(getxattr(file, "user.a", &byte, 1)), ERANGE);
  EXPECT_ERRNO(sys(listxattr(file, &byte, 1)), ERANGE);
  EXPECT_ERRNO(set_xattr(file, "unknown.a", ""), EOPNOTSUPP);
}

TEST_F(Naming, TooManyAttributeBytesFailWithEnospc) {
  put(root_ / "file", "");
  must(set_xattr(root_ / "file", "user.a", random_bytes(64 * kKiB)));
  EXPECT_ERRNO(set_xattr(root_ / "file", "user.b", random_bytes(64 * kKiB)), ENOSPC);
  EXPECT_EQ(user_xattrs(root_ / "file"), Names{"user.a"});
}

TEST_F(Naming, ATimeSetAfterAWriteOutlastsTheSending) {
  const Descriptor file = must_open(root_ / "file", O_WRONLY | O_CREAT);
  put(file, 0, random_bytes(2 * kMiB));
  set_times(root_ / "file", {.tv_sec = -5, .tv_nsec = 123'456'789});
  client().sync();
  const Stat status = stat_of(mount_client().root() / "file");
  EXPECT_EQ(status.st_mtim.tv_sec, -5);
  EXPECT_EQ(status.st_mtim.tv_nsec, 123'456'789);
  EXPECT_EQ(status.st_atim.tv_nsec, 123'456'789);
}

TEST_F(Naming, StatfsReportsRoomAndTheNameLimit) {
  struct statvfs space{};
  must(sys(statvfs(root_, &space)));
  EXPECT_EQ(space.f_namemax, 255U);
  EXPECT_GT(space.f_bavail, 0U);
  EXPECT_GE(space.f_blocks, space.f_bfree);
  EXPECT_GT(space.f_ffree, 0U);
}

/// Over folders of less than one page of the server's listing, and of more than two.
class Listing : public OneMount, public ::testing::WithParamInterface<int> {
 protected:
  /// Returns the names, sorted. Afterwards the client has none of them cached.
  Names fill() {
    for (int index = 0; index < GetParam(); ++index) {
      must(sys(mknod(root_ / numbered("old", index), S_IFREG | 0644, 0)));
    }
    Names names = names_in(root_);
    EXPECT_EQ(std::ssize(names), GetParam());
    client().remount();
    return names;
  }

  /// The names that begin with "old", sorted, as one pass gave them.
  Names list_while(const std::function<void(const std::string&)>& on_each) {
    Names seen;
    const std::unique_ptr<DIR, int (*)(DIR*)> stream(opendir(root_), closedir);
    errno = 0;
    while (const dirent* entry = readdir(stream.get())) {  // NOLINT(concurrency-mt-unsafe): not shared.
      if (std::string_view(entry->d_name).starts_with("old")) {
        EXPECT_EQ(entry->d_type, DT_REG);
        on_each(seen.emplace_back(entry->d_name));
      }
      errno = 0;
    }
    EXPECT_EQ(errno, 0);
    std::sort(seen.begin(), seen.end());
    return seen;
  }

  /// Adds and removes names that sort before and after the old ones.
  void expect_lasting_entries_once(const Path& changer) {
    const Names names = fill();
    int visited = 0;
    const auto churn = [&](const std::string& name) {
      if (visited++ % (GetParam() / 20) == 0) {
        put(changer / numbered("a", visited), "");
        put(changer / numbered("z", visited), "");
        must(sys(unlink(changer / name)));
      }
    };
    EXPECT_EQ(list_while(churn), names);
  }
};

INSTANTIATE_TEST_SUITE_P(Of, Listing, ::testing::Values(300, 2100), ::testing::PrintToStringParamName());

TEST_P(Listing, RemovingEachEntryAsItIsListedMissesNone) {
  const Names names = fill();
  EXPECT_EQ(list_while([&](const std::string& name) { must(sys(unlink(root_ / name))); }), names);
  EXPECT_EQ(names_in(root_), Names());
}

TEST_P(Listing, LastingEntriesAppearOnceWhileOthersComeAndGo) { expect_lasting_entries_once(root_); }

TEST_P(Listing, LastingEntriesAppearOnceWhileAnotherMountChangesOthers) {
  expect_lasting_entries_once(mount_client().root());
}

}  // namespace
}  // namespace hither::e2e
